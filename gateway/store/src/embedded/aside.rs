//! Moving a store's files: out of the way, or into place.

use std::fs;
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
    aside.sync()?;
    Ok(Some(aside.path().into()))
}

/// A crash in between leaves half a store, which no gateway opens; a second restore mends it.
pub(crate) fn move_store(from: &Path, to: &Path) -> Result<(), OpenError> {
    for name in [DATA, HEAD] {
        let path = from.join(name);
        if path.try_exists().map_err(OpenError::io(&path))? {
            fs::rename(&path, to.join(name)).map_err(OpenError::io(&path))?;
        }
    }
    Ok(())
}
