//! Why a command ends without having done its job, and the exit code that says so.

use std::fmt::Display;
use std::process::ExitCode;

use rekey_store::backup::BackupError;
use rekey_text::one_line;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The user can put it right: a flag, a name or a file's contents. Exit code 2.
    #[error("{0}")]
    Input(String),
    /// Exit code 1.
    #[error("{0}")]
    Failed(String),
}

impl Failure {
    pub fn input(cause: impl Display) -> Self {
        Self::Input(cause.to_string())
    }

    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(if matches!(self, Self::Input(_)) { 2 } else { 1 })
    }

    /// Prints one line to stderr.
    pub fn report(&self, program: &str) -> ExitCode {
        rekey_log::write(format!("{program}: {}\n", one_line(&self.to_string())).into_bytes());
        rekey_log::finish();
        self.exit_code()
    }
}

impl From<BackupError> for Failure {
    fn from(error: BackupError) -> Self {
        if error.is_bad_input() {
            Self::input(error)
        } else {
            Self::failed(error)
        }
    }
}
