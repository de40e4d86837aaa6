//! Making a store from a backup, and setting aside the store that was there.

use std::fmt;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::BackupError;
use super::archive::Archive;
use crate::embedded::aside::{move_store, set_aside};
use crate::embedded::folder::{DATA, Folder, HEAD};
use crate::{Embedded, MasterKey, OpenError, StoreError};

/// Where the new store is built, inside the store's folder.
const STAGING: &str = "restoring";

/// What a restore did. `Display` tells the operator, and says what is left to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restored {
    pub groups: usize,
    /// When the backup was made.
    pub made: SystemTime,
    /// The folder that holds the earlier store now, if there was one.
    pub set_aside: Option<PathBuf>,
}

/// Makes `folder` hold the backup's groups. No gateway may be running on it. The
/// store that is there need not be readable, and is moved only once the new one is complete.
///
/// `fill` copies the archive into the new store, and returns the number of groups.
pub fn restore(
    backup: &Path,
    folder: &Path,
    master: &MasterKey,
    fill: impl FnOnce(&Archive, &mut Embedded) -> Result<usize, StoreError>,
) -> Result<Restored, BackupError> {
    let archive = Archive::open(backup, master)?;
    let folder = Folder::create(folder)?;
    let staging = folder.path().join(STAGING);

    remove_staging(&staging);
    let build = || -> Result<Restored, BackupError> {
        let groups = fill(&archive, &mut Embedded::create(&staging, master)?)?;
        hand_to_owner(&folder, &staging)?;
        let set_aside = set_aside(&folder)?;
        move_store(&staging, folder.path())?;
        folder.sync()?;
        Ok(Restored {
            groups,
            made: SystemTime::UNIX_EPOCH + archive.made,
            set_aside,
        })
    };
    let restored = build();
    remove_staging(&staging);
    restored
}

fn remove_staging(staging: &Path) {
    let _ = fs::remove_file(staging.join(DATA));
    let _ = fs::remove_file(staging.join(HEAD));
    let _ = fs::remove_dir(staging);
}

/// Root often restores for a gateway that runs as a user of its own.
fn hand_to_owner(folder: &Folder, staging: &Path) -> Result<(), OpenError> {
    if rustix::process::geteuid().is_root() {
        let owner = folder
            .path()
            .metadata()
            .map_err(OpenError::io(folder.path()))?;
        for path in [DATA, HEAD].map(|name| staging.join(name)) {
            chown(&path, Some(owner.uid()), Some(owner.gid())).map_err(OpenError::io(&path))?;
        }
    }
    Ok(())
}

impl fmt::Display for Restored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let made = time::UtcDateTime::from(self.made);
        let (date, (hour, minute, second)) = (made.date(), made.as_hms());
        let (groups, plural) = (self.groups, if self.groups == 1 { "" } else { "s" });
        writeln!(
            f,
            "Restored {groups} group{plural} as of {date} {hour:02}:{minute:02}:{second:02} UTC."
        )?;
        if let Some(folder) = &self.set_aside {
            writeln!(f, "The store that was there is now in {folder:?}.")?;
        }
        writeln!(
            f,
            "Every group key has been replaced; members fetch the new keys by themselves."
        )?;
        write!(
            f,
            "Evictions and revocations made after that time must be repeated: until they are, those \
             members get keys again. Later additions and group changes are lost too."
        )
    }
}
