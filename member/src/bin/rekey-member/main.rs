//! `rekey-member`: follows a group's key for other programs, or carries their data through the group.

#![forbid(unsafe_code)]

mod cli;
mod credential;
mod data;
mod failure;
mod flow;
mod generate;
mod metrics;
mod pipe;
mod tunnel;
mod watch;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use tokio::signal::unix::{SignalKind, signal};

use cli::{Cli, Command};
use failure::Failure;

fn main() -> ExitCode {
    let code = match parse_arguments().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            rekey_log::write(format!("rekey-member: {}\n", failure.message).into_bytes());
            ExitCode::from(failure.code)
        }
    };
    rekey_log::finish();
    code
}

fn parse_arguments() -> Result<Command, Failure> {
    match Cli::try_parse() {
        Ok(cli) => Ok(cli.command),
        Err(help)
            if !help.use_stderr()
                || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            help.exit()
        }
        Err(error) => {
            let text = error.to_string();
            let first_paragraph = text
                .trim_start_matches("error: ")
                .lines()
                .take_while(|line| !line.is_empty());
            Err(Failure::usage(
                first_paragraph.map(str::trim).collect::<Vec<_>>().join(" "),
            ))
        }
    }
}

fn run(command: Command) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    let logs = tracing_subscriber::fmt()
        .with_writer(rekey_log::Stderr::start())
        .with_target(false)
        .log_internal_errors(false);
    // The journal stamps each line itself.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => logs.without_time().init(),
        None => logs.init(),
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Failure::failed)?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Watch(arguments) => until_signalled(watch::run(arguments)).await,
            Command::Pipe(arguments) => until_signalled(pipe::run(arguments)).await,
            Command::Tunnel(arguments) => until_signalled(tunnel::run(arguments)).await,
            Command::Leave(membership) => credential::leave(membership).await,
            Command::Accept(arguments) => credential::accept(arguments).await,
            Command::Renew(arguments) => credential::renew(arguments).await,
            Command::Generate { what } => generate::print(what).map_err(Failure::failed),
        }
    });
    // A read of stdin cannot be cancelled, and must not be waited for.
    runtime.shutdown_background();
    outcome
}

async fn until_signalled(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Failure::failed)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Failure::failed)?;
    tokio::select! {
        outcome = work => outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// Writes to stdout at once. False if its reader has gone, which is a way of saying "enough".
async fn print(stdout: &mut tokio::io::Stdout, bytes: &[u8]) -> Result<bool, Failure> {
    use tokio::io::AsyncWriteExt;
    match async {
        stdout.write_all(bytes).await?;
        stdout.flush().await
    }
    .await
    {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Failure::failed(format!("cannot write to stdout: {error}"))),
    }
}
