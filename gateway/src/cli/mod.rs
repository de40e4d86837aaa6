//! The programs `rekeyd` and `rekeyctl`. Not an interface for other crates.

mod generate;
mod output;
mod rekeyctl;
mod rekeyctl_args;
mod rekeyd;
mod rekeyd_args;

use std::process::ExitCode;

use clap::Parser;

const DEFAULT_CONFIG: &str = "/etc/rekeyd/rekeyd.toml";

pub fn rekeyd() -> ExitCode {
    rekeyd::run(rekeyd_args::Args::parse())
        .map_or_else(|failure| failure.report("rekeyd"), |()| ExitCode::SUCCESS)
}

pub fn rekeyctl() -> ExitCode {
    rekeyctl::run(rekeyctl_args::Args::parse())
        .map_or_else(|failure| failure.report("rekeyctl"), |()| ExitCode::SUCCESS)
}
