//! Why the program stops short: one line for stderr, and an exit code.

use std::fmt::Display;

use rekey_member::Error;

pub struct Failure {
    pub code: u8,
    pub message: String,
}

impl Failure {
    pub fn failed(message: impl Display) -> Self {
        Self {
            code: 1,
            message: message.to_string(),
        }
    }

    pub fn usage(message: impl Display) -> Self {
        Self {
            code: 2,
            message: message.to_string(),
        }
    }

    pub fn is_eviction(&self) -> bool {
        self.code == 3
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            code: if error.is_eviction() { 3 } else { 1 },
            message: error.to_string(),
        }
    }
}
