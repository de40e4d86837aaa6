//! A backup's file, from the store to the restored store, without the programs.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Changes, Running, Settings};
use rekey_engine::{IndividualKeys, restore};
use rekey_keytree::Scheme;
use rekey_store::backup::{BackupError, Target};
use rekey_store::{Embedded, MasterKey};
use rekey_wire::{GroupName, Signer};
use tempfile::TempDir;

use crate::store::files;

/// An engine that serves all that the store holds.
pub fn serve(store: Embedded, settings: Settings) -> Running {
    let (view, signer) = (
        store.reader().view().unwrap(),
        Arc::new(Signer::from_seed(&Secret::random())),
    );
    let running = engine::start(settings, signer, Box::new(store), &Default::default()).unwrap();
    running.engine().load(&view).unwrap();
    running
}

/// A store with one group of two members, and a backup of it.
struct Site {
    root: TempDir,
    master: MasterKey,
    backup: Vec<u8>,
}

impl Site {
    fn new() -> Self {
        let (root, master) = (TempDir::new().unwrap(), MasterKey::random());
        let store = Embedded::create(&root.path().join("state"), &master).unwrap();
        let reader = store.reader();
        let running = serve(store, Settings::default());
        let (engine, group) = (running.engine(), GroupName::new("feed").unwrap());
        engine
            .create_group(group.clone(), Scheme::Lkh, false)
            .wait()
            .unwrap();
        let mut changes = Changes::default();
        ["member-ann", "member-bob"]
            .iter()
            .for_each(|name| changes.add(name).unwrap());
        engine.change(group, changes).wait().unwrap();
        let mut backup = Vec::new();
        reader.back_up(&mut backup).unwrap();
        Self {
            root,
            master,
            backup,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn restore(&self, bytes: &[u8], folder: &str) -> Result<Option<PathBuf>, BackupError> {
        fs::write(self.path("backup"), bytes).unwrap();
        let archive = rekey_store::backup::Archive::open(&self.path("backup"), &self.master)?;
        Ok(restore(
            &archive,
            &self.path(folder),
            &self.master,
            IndividualKeys::Kept,
            &mut rekey_engine::Later::default(),
        )?
        .set_aside)
    }

    fn members(&self, folder: &Path) -> u64 {
        let running = serve(
            Embedded::open(folder, &self.master).unwrap(),
            Settings::default(),
        );
        running.engine().status().wait().unwrap().members
    }
}

fn with_checksum(body: &[u8]) -> Vec<u8> {
    [body, digest(&SHA256, body).as_ref()].concat()
}

#[test]
fn target_is_private_and_complete_or_absent() {
    let site = Site::new();
    let path = site.path("nightly");
    let receive = |bytes: &[u8]| {
        let mut target = Target::create(&path)?;
        target.write_all(bytes).unwrap();
        target.finish()
    };
    let short = &site.backup[..site.backup.len() - 1];
    assert!(matches!(receive(short), Err(BackupError::BrokenOff(_))));
    assert!(files(site.root.path()).is_empty());

    assert_eq!(receive(&site.backup).unwrap(), site.backup.len() as u64);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!site.backup.windows(10).any(|part| part == b"member-ann"));
    assert!(matches!(receive(short), Err(BackupError::BrokenOff(_))));
    assert_eq!(fs::read(&path).unwrap(), site.backup);
    receive(&site.backup).unwrap();

    fs::write(&path, "somebody's notes").unwrap();
    assert!(matches!(
        receive(&site.backup),
        Err(BackupError::InTheWay(_))
    ));
}

#[test]
fn restore_keeps_the_old_store_and_needs_none() {
    let site = Site::new();
    assert_eq!(site.restore(&site.backup, "fresh/state").unwrap(), None);
    assert_eq!(site.members(&site.path("fresh/state")), 2);

    fs::write(site.path("state/store.redb"), "damaged").unwrap();
    let first = site.restore(&site.backup, "state").unwrap().unwrap();
    let second = site.restore(&site.backup, "state").unwrap().unwrap();
    assert_eq!(fs::read(first.join("store.redb")).unwrap(), b"damaged");
    assert_eq!(
        [site.members(&second), site.members(&site.path("state"))],
        [2, 2]
    );

    let _running = Embedded::open(&site.path("state"), &site.master).unwrap();
    assert!(
        site.restore(&site.backup, "state")
            .unwrap_err()
            .to_string()
            .contains("in use")
    );
}

#[test]
fn bad_backup_is_refused_and_the_store_is_untouched() {
    let site = Site::new();
    let before = files(&site.path("state"));
    let refusal = |bytes: &[u8]| site.restore(bytes, "state").unwrap_err();
    let body = &site.backup[..site.backup.len() - 32];
    for at in 0..body.len() {
        let mut flipped = body.to_vec();
        flipped[at] ^= 1;
        // With a checksum to match, only the encryption can tell.
        for bytes in [
            body[..at].to_vec(),
            with_checksum(&body[..at]),
            with_checksum(&flipped),
        ] {
            assert!(refusal(&bytes).is_bad_input(), "at {at}");
        }
    }
    assert!(matches!(
        refusal(&site.backup[..200]),
        BackupError::Damaged(_)
    ));
    assert!(matches!(
        refusal(b"name,group\n"),
        BackupError::NotABackup(_)
    ));
    assert!(matches!(
        refusal(&Site::new().backup),
        BackupError::WrongKey(..)
    ));
    let newer = refusal(&with_checksum(b"rekeyd backup\0\0\0\x03"));
    assert!(matches!(newer, BackupError::NewerFormat { format: 3, .. }));
    assert!(files(&site.path("state")) == before);
}
