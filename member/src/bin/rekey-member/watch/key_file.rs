//! A private file that holds a whole key or does not exist.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::failure::Failure;

pub struct KeyFile(PathBuf);

impl KeyFile {
    /// Fails before enrolment if the file cannot be written, or must not be replaced.
    pub fn check(path: &Path, credential: &Path) -> Result<Self, Failure> {
        let refuse = |cause: &str| Err(Failure::usage(format!("--key-file {path:?}: {cause}")));
        let names_folder =
            path.file_name().is_none() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
        if names_folder || fs::symlink_metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return refuse("it is not a regular file");
        }
        if path
            .canonicalize()
            .is_ok_and(|path| credential.canonicalize().is_ok_and(|other| path == other))
        {
            return refuse("that is the credential");
        }
        let file = Self(path.to_owned());
        match file.draft() {
            Ok(_) => Ok(file),
            Err(cause) => refuse(&format!("cannot write in its folder: {}", cause.kind())),
        }
    }

    /// Readers see the old key or the new. It is not synced: no key is meant to outlive a crash.
    pub fn replace(&self, contents: &[u8]) -> Result<(), Failure> {
        let write = || -> io::Result<()> {
            let mut draft = self.draft()?;
            draft.write_all(contents)?;
            draft.persist(&self.0)?;
            Ok(())
        };
        write().map_err(|cause| {
            Failure::failed(format!("cannot write the key to {:?}: {cause}", self.0))
        })
    }

    pub fn remove(&self) {
        match fs::remove_file(&self.0) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot remove {:?}: {cause}", self.0)
            }
            _ => {}
        }
    }

    /// A new file of mode 0600 in the same folder.
    fn draft(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::with_prefix_in(".rekey-", self.0.parent().unwrap_or(Path::new(".")))
    }
}
