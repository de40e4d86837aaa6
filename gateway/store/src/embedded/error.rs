//! Why an embedded store cannot be created or opened.

use std::io;
use std::path::{Path, PathBuf};

use crate::{FORMAT, KeyMismatch};

/// Why an embedded store cannot be created or opened. No stored file has been changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error(
        "there is no store in {0:?}: `rekeyd init` makes an empty one, and `rekeyd restore` makes one from a backup"
    )]
    Missing(PathBuf),
    #[error("there is a store in {0:?} already")]
    Exists(PathBuf),
    #[error("the store in {0:?} is in use by another rekeyd")]
    InUse(PathBuf),
    #[error("wrong master key: the store in {0:?} was written under {1}")]
    WrongKey(PathBuf, KeyMismatch),
    #[error(
        "the store in {folder:?} has format {format}, and this rekeyd reads format {FORMAT}: use a newer rekeyd"
    )]
    NewerFormat { folder: PathBuf, format: u32 },
    #[error(
        "the store in {folder:?} is damaged: {problem}. It was left as it is; `rekeyd restore` brings back a backup"
    )]
    Damaged { folder: PathBuf, problem: String },
    #[error("cannot use {path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

impl OpenError {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io {
            path: path.into(),
            cause,
        }
    }
}
