//! Who may read the key file of `rekey-member watch`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use rekey_testbed::{Need, PATIENCE, require};

use crate::site::{Site, assert_ends};

#[test]
fn key_file_has_its_group_and_mode_whenever_it_exists() {
    // Only root can be sure of a second group to give files to.
    if !require(Need::Root) {
        return;
    }
    let site = Site::on_loopback("");
    for (flags, expected) in [
        (&["--key-file-group=4711"][..], (4711, 0o640)),
        (
            &["--key-file-group=root", "--key-file-mode=0440"],
            (0, 0o440),
        ),
    ] {
        let path = site.path(&format!("key-{}", expected.0));
        let flags = [flags, &["--key-file", path.to_str().unwrap()]].concat();
        let (done, deadline) = (AtomicBool::new(false), Instant::now() + PATIENCE);
        thread::scope(|scope| {
            let reader = scope.spawn(|| {
                let mut seen = false;
                while !(seen && done.load(Relaxed)) && Instant::now() < deadline {
                    if let Ok(file) = fs::metadata(&path) {
                        assert_eq!((file.gid(), file.mode() & 0o7777), expected);
                        seen = true;
                    }
                    thread::yield_now();
                }
                seen
            });
            let mut alice = site.watch(None, "alice", &flags);
            for _ in 0..5 {
                site.rotate();
                alice.stdout.line_containing(&site.fingerprint());
            }
            done.store(true, Relaxed);
            assert!(reader.join().unwrap());
        });
    }
}

#[test]
fn wrong_group_or_mode_is_refused_before_joining() {
    let site = Site::on_loopback("");
    let path = site.path("key");
    for (flag, cause) in [
        ("--key-file-group=no such group", "there is no group"),
        ("--key-file-group=4294967295", "there is no group"),
        ("--key-file-mode=g+r", "in octal"),
        ("--key-file-mode=4640", "in octal"),
        ("--key-file-mode=666", "any user"),
    ] {
        let mut watch = site.agent(None, "watch", "alice");
        assert_ends(watch.arg(flag).arg("--key-file").arg(&path), 2, cause);
    }
    let mut watch = site.agent(None, "watch", "alice");
    assert_ends(watch.arg("--key-file-mode=640"), 2, "--key-file");
    assert_eq!(site.show()["members"], 0);
    assert!(!path.exists());
}
