//! The file that a backup is received into: complete, or not there.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::BackupError;
use super::archive::{self, MAGIC};

/// Takes a backup's bytes. Only its owner can read it, and it gets its name in
/// [`finish`](Self::finish); dropping it leaves nothing.
pub struct Target {
    path: PathBuf,
    partial: NamedTempFile,
}

impl Target {
    /// `path` may hold an earlier backup or an empty file, which is replaced, but nothing else.
    pub fn create(path: &Path) -> Result<Self, BackupError> {
        if !may_replace(path).map_err(BackupError::writing(path))? {
            return Err(BackupError::InTheWay(path.into()));
        }
        // Asked first, since tempfile's errors name a file that the user never chose.
        let folder = File::open(folder_of(path));
        let partial =
            folder.and_then(|_| NamedTempFile::with_prefix_in(".rekeyd-backup-", folder_of(path)));
        Ok(Self {
            path: path.into(),
            partial: partial.map_err(BackupError::writing(path))?,
        })
    }

    /// Checks that all of the backup has come, makes it durable, and returns its size in bytes.
    pub fn finish(self) -> Result<u64, BackupError> {
        let Self { path, partial } = self;
        if !archive::is_whole(partial.as_file()).map_err(BackupError::writing(&path))? {
            return Err(BackupError::BrokenOff(path));
        }
        let keep = || {
            partial.as_file().sync_all()?;
            let file = partial.persist(&path)?;
            File::open(folder_of(&path))?.sync_all()?;
            Ok(file.metadata()?.len())
        };
        keep().map_err(BackupError::writing(&path))
    }
}

impl io::Write for Target {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.partial.as_file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn may_replace(path: &Path) -> io::Result<bool> {
    match path.symlink_metadata() {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(true),
        found => Ok(found?.is_file()
            && MAGIC.starts_with(&archive::start_of(&File::open(path)?, MAGIC.len())?)),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
