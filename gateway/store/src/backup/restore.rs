//! Making a store from a backup, and setting aside the store that was there.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::BackupError;
use super::archive::Archive;
use crate::embedded::aside::{hand_to_owner, move_store, remove_store, set_aside};
use crate::embedded::folder::Folder;
use crate::embedded::rotation;
use crate::{Embedded, MasterKey, StoreError};

/// Where the new store is built, inside the store's folder.
const STAGING: &str = "restoring";

/// What a restore did. `Display` tells the operator.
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
    archive: &Archive,
    folder: &Path,
    master: &MasterKey,
    fill: impl FnOnce(&Archive, &mut Embedded) -> Result<usize, StoreError>,
) -> Result<Restored, BackupError> {
    let folder = Folder::create(folder)?;
    let staging = folder.path().join(STAGING);

    let _ = remove_store(&staging);
    let build = || -> Result<Restored, BackupError> {
        let groups = fill(archive, &mut Embedded::create(&staging, master)?)?;
        hand_to_owner(&folder, &staging)?;
        rotation::settle(&folder, master)?;
        rotation::drop_copy(&folder)?;
        let set_aside = set_aside(&folder)?;
        move_store(&staging, folder.path())?;
        Ok(Restored {
            groups,
            made: SystemTime::UNIX_EPOCH + archive.made,
            set_aside,
        })
    };
    let restored = build();
    let _ = remove_store(&staging);
    restored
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
        write!(
            f,
            "Every group key has been replaced; members fetch the new keys by themselves."
        )
    }
}
