//! A credential on disk: noticing that it was replaced, and replacing it with a renewed one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::exchange::merged;
use crate::Credential;

/// The file that a member's credential comes from. See [`Member::follow_file`](crate::Member::follow_file).
#[derive(Debug)]
pub struct CredentialFile {
    path: PathBuf,
    renewed_path: Option<PathBuf>,
    credential: Credential,
    seen: [Option<Version>; 2],
}

/// What tells one state of a regular file from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Version {
    bytes: u64,
    modified: Option<SystemTime>,
    /// Where there are such: the inode, and when it was changed. Tools keep or fix `modified`.
    inode: [i64; 3],
}

impl CredentialFile {
    /// Reads the credential. Renewals replace the file.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::new(path.as_ref(), None)
    }

    /// For a file that cannot be written: renewals go to `renewed_path`. What is there is used for
    /// as long as it stems from the credential at `path`, so replacing that one overrides it.
    pub fn open_read_only(
        path: impl AsRef<Path>,
        renewed_path: impl AsRef<Path>,
    ) -> io::Result<Self> {
        Self::new(path.as_ref(), Some(renewed_path.as_ref()))
    }

    /// The one that was read or saved last.
    pub fn credential(&self) -> &Credential {
        &self.credential
    }

    /// Writes a renewal durably. Readers see the old file or the new, whole. It fails if the file
    /// has meanwhile been given a credential of another origin.
    pub fn save(&mut self, renewed: &Credential) -> io::Result<()> {
        let is_pipe = fs::metadata(&self.path).is_ok_and(|file| !file.is_file());
        if !is_pipe && read(&self.path).is_ok_and(|given| !stems_from(renewed, &given)) {
            let cause = format!("{:?} holds another credential now", self.path);
            return Err(io::Error::other(cause));
        }
        let target = self.renewed_path.as_ref().unwrap_or(&self.path);
        replace(target, renewed.to_text().as_bytes())
            .map_err(|cause| io::Error::new(cause.kind(), format!("{target:?}: {cause}")))?;
        self.credential = renewed.clone();
        Ok(())
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The credential, if the disk has another than before. A file that is as it was is read only
    /// if `forced`, so a fault is reported once.
    pub(super) fn reload(&mut self, forced: bool) -> io::Result<Option<Credential>> {
        let seen = versions(&self.path, self.renewed_path.as_deref());
        let before = std::mem::replace(&mut self.seen, seen);
        if seen[0].is_none() {
            // A pipe can be read only once.
            return match before[0].is_some() || forced {
                true => Err(io::Error::other("it is gone, or is not a regular file")),
                false => Ok(None),
            };
        }
        if seen == before && !forced {
            return Ok(None);
        }
        let read = newest(&self.path, self.renewed_path.as_deref())?;
        let is_new = read.to_text() != self.credential.to_text();
        self.credential = read;
        Ok(is_new.then(|| self.credential.clone()))
    }

    fn new(path: &Path, renewed_path: Option<&Path>) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let renewed_path = renewed_path.map(std::path::absolute).transpose()?;
        Ok(Self {
            // First, so that a change during the reading is noticed later.
            seen: versions(&path, renewed_path.as_deref()),
            credential: newest(&path, renewed_path.as_deref())?,
            path,
            renewed_path,
        })
    }
}

fn read(path: &Path) -> io::Result<Credential> {
    Credential::read(File::open(path)?)
        .map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))
}

fn newest(path: &Path, renewed_path: Option<&Path>) -> io::Result<Credential> {
    let given = read(path)?;
    let Some(renewed_path) = renewed_path.filter(|path| path.is_file()) else {
        return Ok(given);
    };
    Ok(match read(renewed_path) {
        Ok(renewed) if stems_from(&renewed, &given) && renewed.expires() >= given.expires() => {
            // The given file is where addresses are edited.
            let gateways = merged(given.gateways(), renewed.gateways());
            renewed.with_gateways(&gateways).unwrap_or(renewed)
        }
        Ok(_) => given,
        Err(cause) => {
            tracing::warn!("the renewed credential {renewed_path:?} is passed over: {cause}");
            given
        }
    })
}

pub(super) fn stems_from(renewed: &Credential, given: &Credential) -> bool {
    let claims = renewed.claims().zip(given.claims());
    claims.is_some_and(|(renewed, given)| renewed.shares_origin_with(&given))
}

fn versions(path: &Path, renewed_path: Option<&Path>) -> [Option<Version>; 2] {
    [Some(path), renewed_path].map(|path| {
        let file = fs::metadata(path?).ok().filter(|file| file.is_file())?;
        #[cfg(unix)]
        let inode = {
            use std::os::unix::fs::MetadataExt;
            [file.ino() as i64, file.ctime(), file.ctime_nsec()]
        };
        #[cfg(not(unix))]
        let inode = [0; 3];
        Some(Version {
            bytes: file.len(),
            modified: file.modified().ok(),
            inode,
        })
    })
}

/// Follows a symbolic link, and keeps the file's owner and mode.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|file| !file.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let folder = path.parent().unwrap_or(&path);
    let mut draft =
        tempfile::NamedTempFile::with_prefix_in(".rekey-", folder).map_err(|cause| cause.kind())?;
    #[cfg(unix)]
    if let Some(existing) = existing {
        use std::os::unix::fs::{MetadataExt, fchown};
        let (made, owner, group) = (draft.as_file().metadata()?, existing.uid(), existing.gid());
        // With another group, the old mode could let others read the key.
        if (made.uid(), made.gid()) == (owner, group)
            || fchown(draft.as_file(), Some(owner), Some(group)).is_ok()
        {
            draft.as_file().set_permissions(existing.permissions())?;
        }
    }
    draft.write_all(contents)?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}
