//! A file that holds a whole key, with its final group and mode, or does not exist.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::cli::Watch;
use crate::failure::Failure;

pub struct KeyFile {
    path: PathBuf,
    group: Option<u32>,
    mode: u32,
}

impl KeyFile {
    /// Fails before enrolment if the file cannot be written, or must not be replaced.
    pub fn check(path: &Path, arguments: &Watch) -> Result<Self, Failure> {
        let paths = &arguments.membership.paths;
        let refuse = |cause: &str| Err(Failure::usage(format!("--key-file {path:?}: {cause}")));
        let names_folder =
            path.file_name().is_none() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
        if names_folder || fs::symlink_metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return refuse("it is not a regular file");
        }
        let place = |path: &Path| {
            path.canonicalize()
                .or_else(|_| std::path::absolute(path))
                .ok()
        };
        let mut credentials = paths.renewed_credential.iter().chain([&paths.credential]);
        if credentials.any(|credential| place(credential) == place(path)) {
            return refuse("that is the credential");
        }
        let group = arguments.key_file_group.as_deref();
        let file = Self {
            path: path.to_owned(),
            group: group.map(group_id).transpose()?,
            mode: (arguments.key_file_mode).unwrap_or(if group.is_some() { 0o640 } else { 0o600 }),
        };
        match file.draft().map(|draft| file.give_access(&draft)) {
            Err(cause) => return refuse(&format!("cannot write in its folder: {}", cause.kind())),
            Ok(Err(cause)) => {
                return refuse(&match group {
                    Some(group) => format!(
                        "cannot give it to group {group:?}: {}; is this user in that group?",
                        cause.kind()
                    ),
                    None => format!("cannot set its mode: {}", cause.kind()),
                });
            }
            Ok(Ok(())) => {}
        }
        if file.mode & 0o004 != 0 {
            tracing::warn!("every user who can reach {path:?} may read the key");
        }
        Ok(file)
    }

    /// Readers see the old key or the new. It is not synced: no key is meant to outlive a crash.
    pub fn replace(&self, contents: &[u8]) -> Result<(), Failure> {
        let write = || -> io::Result<()> {
            let mut draft = self.draft()?;
            draft.write_all(contents)?;
            self.give_access(&draft)?;
            draft.persist(&self.path)?;
            Ok(())
        };
        write().map_err(|cause| {
            Failure::failed(format!("cannot write the key to {:?}: {cause}", self.path))
        })
    }

    pub fn remove(&self) {
        match fs::remove_file(&self.path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot remove {:?}: {cause}", self.path)
            }
            _ => {}
        }
    }

    /// A new file of mode 0600 in the same folder.
    fn draft(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::with_prefix_in(".rekey-", self.path.parent().unwrap_or(Path::new(".")))
    }

    /// The group comes first, so that the mode never opens the file to another.
    fn give_access(&self, draft: &NamedTempFile) -> io::Result<()> {
        if self.group.is_some() {
            fchown(draft.as_file(), None, self.group)?;
        }
        let permissions = Permissions::from_mode(self.mode);
        // Some file systems refuse any change of mode, and the default must work on those too.
        match draft.as_file().set_permissions(permissions) {
            Err(_) if self.mode == 0o600 => Ok(()),
            outcome => outcome,
        }
    }
}

/// As with `chgrp`, a name goes before a number.
fn group_id(group: &str) -> Result<u32, Failure> {
    let named = nix::unistd::Group::from_name(group).ok().flatten();
    // To the kernel, the largest number means "leave the group as it is".
    let numbered = || group.parse().ok().filter(|&id| id != u32::MAX);
    named
        .map(|found| found.gid.as_raw())
        .or_else(numbered)
        .ok_or_else(|| Failure::usage(format!("--key-file-group: there is no group {group:?}")))
}
