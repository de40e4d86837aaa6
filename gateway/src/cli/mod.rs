//! The programs `rekeyd` and `rekeyctl`. Not an interface for other crates.

mod cluster;
mod credential;
mod group;
mod group_settings;
mod list_file;
mod member;
mod output;
mod rekeyctl;
mod rekeyctl_args;
mod rekeyd;
mod rekeyd_args;
mod restore;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use crate::failure::Failure;

const DEFAULT_CONFIG: &str = "/etc/rekeyd/rekeyd.toml";

pub fn rekeyd() -> ExitCode {
    main("rekeyd", rekeyd::run)
}

pub fn rekeyctl() -> ExitCode {
    main("rekeyctl", rekeyctl::run)
}

fn main<A: Parser>(program: &str, run: fn(A) -> Result<(), Failure>) -> ExitCode {
    match A::try_parse().map_err(wrong_usage).and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(program),
    }
}

/// Prints help or the version and exits, if that is what is due. Anything else becomes one line.
fn wrong_usage(error: clap::Error) -> Failure {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let causes =
        paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more"));
    let causes: Vec<_> = causes
        .map(|text| text.trim().replace("\n  ", " "))
        .collect();
    Failure::input(format!("{} (see --help)", causes.join("; ")))
}
