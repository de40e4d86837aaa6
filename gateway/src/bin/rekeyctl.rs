//! The `rekeyctl` program.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    rekeyd::cli::rekeyctl()
}
