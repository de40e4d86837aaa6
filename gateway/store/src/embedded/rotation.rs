//! Putting a store under a new master key.
//!
//! A whole copy under the new key is made beside the store. From then on either key opens the
//! folder: the new one moves the copy into place, and the old one drops it, since the store is about
//! to leave it behind. So whichever key a crash leaves in the key's file, the gateway starts.

use std::fs;

use super::aside::{hand_to_owner, move_store, remove_store};
use super::folder::{DATA, Folder, HEAD};
use super::head::Head;
use super::{Embedded, OpenError};
use crate::{MasterKey, StoreError, copy};

/// The copy's folder while it is written, and once it is whole.
const UNFINISHED: &str = "rotating.part";
const WHOLE: &str = "rotating";

/// A store with a whole copy under a new key beside it. The folder stays locked.
pub struct Reencrypted {
    old: Embedded,
    new_key: MasterKey,
}

/// Why there is no copy. The store is as it was.
#[derive(Debug, thiserror::Error)]
pub enum ReencryptError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Embedded {
    /// Makes the copy. It needs as much room as the store.
    pub fn reencrypt(self, new_key: &MasterKey) -> Result<Reencrypted, ReencryptError> {
        let folder = &self.0.folder;
        let unfinished = folder.path().join(UNFINISHED);
        let make = || -> Result<(), ReencryptError> {
            let view = self.reader().view()?;
            copy(&view, &mut Self::create(&unfinished, new_key)?)?;
            hand_to_owner(folder, &unfinished)?;
            fs::rename(&unfinished, folder.path().join(WHOLE))
                .map_err(OpenError::io(&unfinished))?;
            Ok(folder.sync()?)
        };
        make().inspect_err(|_| _ = remove_store(&unfinished))?;
        Ok(Reencrypted {
            old: self,
            new_key: new_key.clone(),
        })
    }
}

impl Reencrypted {
    /// Replaces the store with the copy. The new key must be safely kept by now.
    pub fn finish(self) -> Result<(), OpenError> {
        settle(&self.old.0.folder, &self.new_key)
    }
}

/// Finishes or undoes a rotation that broke off, as `master` decides.
pub(crate) fn settle(folder: &Folder, master: &MasterKey) -> Result<(), OpenError> {
    // Nothing ever reads it, so it does no harm if it belongs to root and stays.
    let _ = remove_store(&folder.path().join(UNFINISHED));
    if !folder.holds(WHOLE)? {
        return Ok(());
    }
    let whole = Folder::lock(&folder.path().join(WHOLE))?;
    let is_under_master = |folder| Head::open(folder, master).is_ok();
    if whole.holds(HEAD)? {
        if !whole.holds(DATA)? || is_under_master(&whole) {
            move_store(whole.path(), folder.path())?;
        } else if !is_under_master(folder) {
            return Ok(());
        }
    }
    drop_copy(folder)
}

pub(super) fn has_copy_under(folder: &std::path::Path, master: &MasterKey) -> bool {
    Head::check(&folder.join(WHOLE), master).is_ok()
}

/// Must come before anything changes the store, or the new key would bring back an earlier state.
pub(crate) fn drop_copy(folder: &Folder) -> Result<(), OpenError> {
    remove_store(&folder.path().join(WHOLE))?;
    folder.sync()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::{Edit, GATEWAY, Key, Source, Store, Write};

    fn put(store: &mut Embedded, value: &[u8]) {
        let edits = vec![Edit::Put(Key::MIN, value.to_vec().into())];
        let scope = GATEWAY;
        assert_eq!(store.commit(vec![Write { scope, edits }]), [Ok(())]);
    }

    fn get(folder: &Path, master: &MasterKey) -> Option<Vec<u8>> {
        let store = match Embedded::open(folder, master) {
            Err(OpenError::WrongKey(..)) => return None,
            store => store.unwrap(),
        };
        let (view, mut found) = (store.reader().view().unwrap(), Vec::new());
        let mut visit = |_, value: &[u8]| {
            found.extend(value);
            Ok(())
        };
        view.scan(GATEWAY, Key::MIN..=Key::MAX, &mut visit).unwrap();
        Some(found)
    }

    /// A folder whose rotation broke off after the copy was made, and the old and the new key.
    fn broken_off() -> (tempfile::TempDir, MasterKey, MasterKey) {
        let folder = tempfile::tempdir().unwrap();
        let (old, new) = (MasterKey::random(), MasterKey::random());
        let mut store = Embedded::create(folder.path(), &old).unwrap();
        put(&mut store, b"first");
        drop(store.reencrypt(&new).unwrap());
        (folder, old, new)
    }

    #[test]
    fn the_new_key_finishes_a_rotation_and_a_third_key_leaves_it_alone() {
        let (folder, old, new) = broken_off();
        let accepts = |key| Embedded::check_key(folder.path(), key).is_ok();
        let third = MasterKey::random();
        assert_eq!([&old, &new, &third].map(accepts), [true, true, false]);
        assert_eq!(get(folder.path(), &third), None);
        assert_eq!(get(folder.path(), &new).unwrap(), b"first");
        assert_eq!(get(folder.path(), &old), None);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }

    #[test]
    fn the_old_key_undoes_it_so_that_the_new_one_brings_back_no_earlier_state() {
        let (folder, old, new) = broken_off();
        put(&mut Embedded::open(folder.path(), &old).unwrap(), b"second");
        assert_eq!(get(folder.path(), &new), None);
        assert_eq!(get(folder.path(), &old).unwrap(), b"second");
    }

    #[test]
    fn a_move_that_broke_off_is_finished_whichever_key_comes() {
        let (folder, old, new) = broken_off();
        let path = folder.path();
        fs::rename(path.join(WHOLE).join(DATA), path.join(DATA)).unwrap();
        assert_eq!(get(path, &old), None);
        assert_eq!(get(path, &new).unwrap(), b"first");
    }
}
