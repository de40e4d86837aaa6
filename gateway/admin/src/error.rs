//! Why a call of the client failed.

/// Why a call failed. Each message is one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The config or the arguments are wrong, and nothing was sent.
    #[error("{0}")]
    Input(String),
    /// The gateway could not be reached, or gave no usable answer.
    #[error("{0}")]
    Connection(String),
    #[error("cannot write the backup: {0}")]
    Write(std::io::Error),
    /// The gateway answered with an error. `docs/api.md` lists the codes.
    #[error("{message}")]
    Refused { code: String, message: String },
}
