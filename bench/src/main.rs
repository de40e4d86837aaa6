//! `rekey-bench`: counts what each scheme costs, audits it for collusion, and times the gateway.

#![forbid(unsafe_code)]

mod audit;
mod compare;
mod costs;
mod figure;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use rekey_manpage::{Artefact, generate};

/// Cost tables, the collusion audit and benchmarks of rekeyd.
#[derive(Parser)]
#[command(name = "rekey-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Count what each scheme sends, and set that beside the thesis's tables
    Costs(costs::Args),
    /// Find the epochs whose key non-members can compute together
    Audit(audit::Args),
    /// Time kernels, transports and whole epochs, beside libraries and their own floor
    Compare(compare::Args),
    /// Print the man page or a shell's completions
    #[command(hide = true)]
    Generate { artefact: Artefact },
}

/// Why a command gave no result.
#[derive(Debug, thiserror::Error)]
enum Failure {
    /// Exit code 2.
    #[error("{0}")]
    Input(String),
    /// Exit code 1.
    #[error("{0}")]
    Run(String),
}

fn main() -> ExitCode {
    let report = match Cli::parse().command {
        Command::Costs(args) => costs::run(&args),
        Command::Audit(args) => audit::run(&args),
        Command::Compare(args) => compare::run(&args),
        Command::Generate { artefact } => generated(artefact),
    };
    let Err(failure) = report.and_then(|text| print(&text)) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("rekey-bench: {failure}");
    ExitCode::from(match failure {
        Failure::Input(_) => 2,
        Failure::Run(_) => 1,
    })
}

fn generated(artefact: Artefact) -> Result<String, Failure> {
    let mut text = Vec::new();
    generate(artefact, Cli::command(), &mut text)
        .map_err(|error| Failure::Run(error.to_string()))?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// A reader that stops early, as `head` does, is no failure.
fn print(text: &str) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Run(format!("cannot write the report: {error}")))
        }
        _ => Ok(()),
    }
}
