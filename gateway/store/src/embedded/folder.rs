//! The store's folder and the lock on it.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::OpenError;

pub(crate) const DATA: &str = "store.redb";
pub(crate) const HEAD: &str = "store.head";

/// A folder that no other process is using as a store. The lock is on the folder itself, so it
/// outlasts any file in it and leaves nothing behind.
pub(crate) struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    /// Makes the folder if it is not there, for its owner alone, and locks it.
    pub(crate) fn create(path: &Path) -> Result<Self, OpenError> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.map_err(OpenError::io(path))?;
        // The new folder's own name must be durable too. Its parent may be closed to us.
        if let Ok(parent) = File::open(path.join("..")) {
            parent.sync_all().map_err(OpenError::io(path))?;
        }
        Self::lock(path)
    }

    pub(super) fn lock(path: &Path) -> Result<Self, OpenError> {
        let handle = File::open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => OpenError::Missing(path.into()),
            _ => OpenError::io(path)(cause),
        })?;
        match handle.try_lock() {
            Ok(()) => Ok(Self {
                path: path.into(),
                handle,
            }),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse(path.into())),
            Err(TryLockError::Error(cause)) => Err(OpenError::io(path)(cause)),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn holds(&self, name: &str) -> Result<bool, OpenError> {
        let path = self.path.join(name);
        path.try_exists().map_err(OpenError::io(&path))
    }

    pub(super) fn create_file(&self, name: &str) -> Result<File, OpenError> {
        let path = self.path.join(name);
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path);
        file.map_err(OpenError::io(&path))
    }

    pub(super) fn open_file(&self, name: &str) -> Result<File, OpenError> {
        let path = self.path.join(name);
        File::options()
            .read(true)
            .write(true)
            .open(&path)
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::NotFound => self.damaged(format!("{name} is missing")),
                _ => OpenError::io(&path)(cause),
            })
    }

    pub(crate) fn sync(&self) -> Result<(), OpenError> {
        self.handle.sync_all().map_err(OpenError::io(&self.path))
    }

    pub(super) fn damaged(&self, problem: impl Into<String>) -> OpenError {
        OpenError::Damaged {
            folder: self.path.clone(),
            problem: problem.into(),
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // A child that has forked but not yet run its program shares the handle.
        let _ = self.handle.unlock();
    }
}
