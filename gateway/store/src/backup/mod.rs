//! Backups: one consistent, encrypted copy of a store in a single file, and the way back from it.

mod archive;
mod restore;
mod target;

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub use self::archive::{Archive, write};
pub use self::restore::{Restored, restore};
pub use self::target::Target;
use super::{FORMAT, KeyMismatch, OpenError, Reader, StoreError};

/// Why a backup was not made or not restored. No earlier backup and no store has been lost.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    #[error("cannot read {path:?}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path:?}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot send the backup: {0}")]
    Send(io::Error),
    #[error("the backup broke off before its end, so {0:?} was not written")]
    BrokenOff(PathBuf),
    #[error("{0:?} exists and is not a backup, so it is not replaced")]
    InTheWay(PathBuf),
    #[error("{0:?} is not a rekeyd backup")]
    NotABackup(PathBuf),
    #[error("the backup {0:?} is cut short or damaged")]
    Damaged(PathBuf),
    #[error("wrong master key: the backup {0:?} was made under {1}")]
    WrongKey(PathBuf, KeyMismatch),
    #[error(
        "the backup {path:?} has format {format}, and this rekeyd reads format {FORMAT}: use a newer rekeyd"
    )]
    NewerFormat { path: PathBuf, format: u32 },
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl BackupError {
    /// Whether the file that was named is at fault, rather than the gateway or its disk.
    pub fn is_bad_input(&self) -> bool {
        matches!(
            self,
            Self::Read { .. }
                | Self::InTheWay(_)
                | Self::NotABackup(_)
                | Self::Damaged(_)
                | Self::WrongKey(..)
                | Self::NewerFormat { .. }
        )
    }

    fn reading(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Read {
            path: path.into(),
            cause,
        }
    }

    fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Write {
            path: path.into(),
            cause,
        }
    }
}

impl Reader {
    /// Writes a backup of this moment. The store grows by what is committed while `out` blocks.
    pub fn back_up(&self, out: &mut dyn io::Write) -> Result<(), BackupError> {
        // Read before the view, so that the backup holds every change up to its stated time.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        write(&self.view()?, self.master_key(), now, out)
    }
}
