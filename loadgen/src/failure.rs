//! Why the program stops, and the exit code that says so.

use std::fmt::Display;
use std::process::ExitCode;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The flags ask for something impossible.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

pub fn usage(cause: impl Display) -> Failure {
    Failure::Usage(cause.to_string())
}

pub fn failed(cause: impl Display) -> Failure {
    Failure::Failed(cause.to_string())
}

impl Failure {
    /// Prints one line, whatever the user's text in it holds.
    pub fn report(&self) -> ExitCode {
        let line = self.to_string().replace(char::is_control, " ");
        crate::progress::say(format_args!("rekey-loadgen: {line}"));
        ExitCode::from(match self {
            Self::Usage(_) => 2,
            Self::Failed(_) => 1,
        })
    }
}
