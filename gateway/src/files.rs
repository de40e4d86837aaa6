//! Writing private files that appear whole or not at all.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rekey_text::files::folder_of;
use tempfile::NamedTempFile;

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
