//! Reading files of bounded size, and writing private ones that appear whole or not at all.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Reads a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    // Sized at once, so that growing leaves no copy of a key in freed memory.
    let size = file.metadata()?.len().min(limit) as usize;
    read_into(Vec::with_capacity(size + 64), file, limit)
}

pub fn read_into(mut bytes: Vec<u8>, source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            limit >> 20
        )));
    }
    Ok(bytes)
}

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// A file with mode 0600 that takes its name when finished, and never replaces another.
pub struct NewFile {
    draft: NamedTempFile,
    path: PathBuf,
}

impl NewFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        if path.symlink_metadata().is_ok() {
            let cause = "it exists already, and is never overwritten";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
        }
        // The library's message would name the draft, which means nothing to the user.
        let draft = NamedTempFile::new_in(folder_of(path)).map_err(|error| error.kind())?;
        Ok(Self {
            draft,
            path: path.to_owned(),
        })
    }

    pub fn file(&mut self) -> &mut File {
        self.draft.as_file_mut()
    }

    /// Appends `last`, and makes the file durable under its name.
    pub fn finish(mut self, last: &[u8]) -> io::Result<()> {
        self.file().write_all(last)?;
        self.file().sync_all()?;
        self.draft.persist_noclobber(&self.path)?;
        File::open(folder_of(&self.path))?.sync_all()
    }
}
