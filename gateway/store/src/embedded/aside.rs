//! Moving a store's files: out of the way, or into place.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use super::OpenError;
use super::folder::{DATA, Folder, HEAD};

pub(crate) fn set_aside(folder: &Folder) -> Result<Option<PathBuf>, OpenError> {
    if !folder.holds(DATA)? && !folder.holds(HEAD)? {
        return Ok(None);
    }
    let mut number = 1;
    while folder.holds(&format!("replaced-{number}"))? {
        number += 1;
    }
    let aside = Folder::create(&folder.path().join(format!("replaced-{number}")))?;
    move_store(folder.path(), aside.path())?;
    Ok(Some(aside.path().into()))
}

/// The head goes last. A crash in between leaves half a store, which a second move mends.
pub(crate) fn move_store(from: &Path, to: &Path) -> Result<(), OpenError> {
    for name in [DATA, HEAD] {
        let path = from.join(name);
        if path.try_exists().map_err(OpenError::io(&path))? {
            fs::rename(&path, to.join(name)).map_err(OpenError::io(&path))?;
            sync(to)?;
        }
    }
    Ok(())
}

/// Removes a store that was built beside another, if it is there. The head goes first.
pub(crate) fn remove_store(built: &Path) -> Result<(), OpenError> {
    if !built.try_exists().map_err(OpenError::io(built))? {
        return Ok(());
    }
    for path in [HEAD, DATA].map(|name| built.join(name)) {
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            removed => removed.map_err(OpenError::io(&path))?,
        }
        sync(built)?;
    }
    fs::remove_dir(built).map_err(OpenError::io(built))
}

/// Root often builds a store for a gateway that runs as a user of its own.
pub(crate) fn hand_to_owner(folder: &Folder, built: &Path) -> Result<(), OpenError> {
    if rustix::process::geteuid().is_root() {
        let owner = (folder.path().metadata()).map_err(OpenError::io(folder.path()))?;
        for path in [built.join(DATA), built.join(HEAD), built.into()] {
            chown(&path, Some(owner.uid()), Some(owner.gid())).map_err(OpenError::io(&path))?;
        }
    }
    Ok(())
}

fn sync(folder: &Path) -> Result<(), OpenError> {
    let synced = File::open(folder).and_then(|folder| folder.sync_all());
    synced.map_err(OpenError::io(folder))
}
