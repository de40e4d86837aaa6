//! The gateway on a small file system that fills up.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::Command;

use rekey_store::{Edit, Embedded, Key, MasterKey, Source, Store, Write};
use rekey_testbed::{Gateway, Need, Process, require, wait_for, wait_until};
use rekey_wire::GroupId;
use tempfile::TempDir;

use crate::probes::{Probe, listed, runtime};

/// A tmpfs in a mount namespace of its own, which goes away with the process that holds it.
struct SmallDisk {
    path: PathBuf,
    _holder: Process,
    _mount_point: TempDir,
}

impl SmallDisk {
    fn new(mebibytes: u32) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = r#"mount -t tmpfs -o size="$1"m small "$0" && echo mounted && exec cat"#;
        let mut holder = Process::spawn(
            Command::new("unshare")
                .args(["--mount", "sh", "-c", script])
                .arg(mount_point.path())
                .arg(mebibytes.to_string()),
        );
        holder.stdout.line_containing("mounted");
        let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        Self {
            path,
            _holder: holder,
            _mount_point: mount_point,
        }
    }

    fn fill(&self) {
        let mut filler = File::create(self.path.join("filler")).unwrap();
        let error = io::copy(&mut io::repeat(1).take(64 << 20), &mut filler).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path.join("filler")).unwrap();
    }
}

/// Adds names until a call is refused, and returns what `rekeyctl` said.
fn add_until_refused(gateway: &Gateway, added: &mut Vec<String>) -> String {
    wait_for("the store to run out of room", || {
        let names: Vec<_> = (added.len()..)
            .take(2000)
            .map(|number| format!("member-{number:040}"))
            .collect();
        let arguments: Vec<_> = ["member", "add", "feed"]
            .into_iter()
            .chain(names.iter().map(String::as_str))
            .collect();
        let output = gateway.try_ctl(&arguments);
        if output.status.success() {
            added.extend(names);
            return None;
        }
        assert_eq!(output.status.code(), Some(1));
        Some(String::from_utf8(output.stderr).unwrap())
    })
}

#[test]
fn full_disk_refuses_changes_with_the_cause_and_recovers() {
    if !require(Need::Namespaces) || !require(Need::Program("unshare")) {
        return;
    }
    let (disk, runtime) = (SmallDisk::new(4), runtime());
    let mut gateway = Gateway::init().with("store.folder", &format!("{:?}", disk.path));
    for name in ["store.redb", "store.head"] {
        fs::copy(
            gateway.folder().join("state").join(name),
            disk.path.join(name),
        )
        .unwrap();
    }
    gateway.run();
    gateway.ctl("group create feed");
    gateway.ctl("member add feed ann");
    let mut ann = Probe::enrol(&runtime, &gateway, "feed", "ann");
    let mut added = vec!["ann".to_owned()];

    for restart in [false, true] {
        disk.fill();
        let said = add_until_refused(&gateway, &mut added);
        assert!(said.contains("No space left on device"), "{said}");
        assert!(gateway.metric("rekeyd_store_errors_total") >= 1.0);
        // A small write may still fit, and then health is good until the next one that does not.
        wait_until("health to show the cause", || {
            add_until_refused(&gateway, &mut added);
            let (status, body) = gateway.get("/healthz");
            status == 503 && body.contains("No space left on device")
        });
        // Reading needs no room: neither a start nor a backup to another disk.
        if restart {
            gateway.run();
        }
        let backup = gateway.folder().join("backup");
        wait_until("a backup", || {
            gateway
                .try_ctl(&["backup", backup.to_str().unwrap()])
                .status
                .success()
        });
        assert!(listed(&gateway, "feed") == added.iter().cloned().collect());
        // Had anything uncommitted been sent, she would be ahead.
        let held = ann.wait_in_step(&gateway);

        disk.free();
        wait_until("health to return", || gateway.get("/healthz").0 == 200);
        gateway.ctl("group rotate feed");
        assert_eq!(ann.wait_in_step(&gateway).epoch(), held.epoch() + 1);
    }
    gateway.run();
    assert!(listed(&gateway, "feed") == added.into_iter().collect());
}

/// A backup is one view, which is read as slowly as the caller takes it.
#[test]
fn view_outlasts_a_full_disk_and_the_commits_after_it() {
    if !require(Need::Namespaces) || !require(Need::Program("unshare")) {
        return;
    }
    const SCOPE: GroupId = GroupId(1);
    let (disk, master) = (SmallDisk::new(60), MasterKey::random());
    // More than redb's cache holds.
    let values = |byte: u8| {
        let put = |major| Edit::Put(Key { major, ..Key::MIN }, vec![byte; 1 << 20].into());
        vec![Write {
            scope: SCOPE,
            edits: (0..12).map(put).collect(),
        }]
    };
    let read = |view: &dyn Source| {
        let mut bytes = Vec::new();
        let mut note = |_, value: &[u8]| {
            bytes.push(value[0]);
            Ok(())
        };
        view.scan(SCOPE, Key::MIN..=Key::MAX, &mut note).unwrap();
        bytes
    };
    let mut store = Embedded::create(&disk.path, &master).unwrap();
    assert_eq!(store.commit(values(1)), [Ok(())]);
    let view = store.reader().view().unwrap();

    disk.fill();
    for byte in [2, 3] {
        let refusal = store
            .commit(values(byte))
            .remove(0)
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("No space left on device"), "{refusal}");
        assert_eq!(read(&view), [1; 12]);
    }
    disk.free();
    assert_eq!(store.commit(values(4)), [Ok(())]);
    assert_eq!(read(&view), [1; 12]);

    drop((view, store));
    let store = Embedded::open(&disk.path, &master).unwrap();
    assert_eq!(read(&store.reader().view().unwrap()), [4; 12]);
}
