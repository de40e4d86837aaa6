//! `rekeyctl backup` under load, and `rekeyd restore` with members that are ahead of the backup.

use std::fs;
use std::path::Path;
use std::process::Output;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rekey_testbed::{Gateway, wait_until};

use crate::probes::{Probe, client, group_name, listed, runtime};
use crate::tap::Tap;

fn restore(gateway: &Gateway, backup: &Path) -> Output {
    gateway
        .command("rekeyd")
        .arg("restore")
        .arg(backup)
        .output()
        .unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[test]
fn backup_under_load_restores_on_a_fresh_machine() {
    const SIZE: usize = 2000;
    const STEP: usize = 200;
    let (runtime, gateway) = (runtime(), Gateway::start());
    gateway.ctl("group create feed --scheme oft");
    // Call N leaves the members from N * STEP on, so a backup shows which call it was taken after.
    let names = |from: usize, count: usize| {
        (from..from + count)
            .map(|number| format!("n{number:08}"))
            .collect::<Vec<_>>()
    };
    let (client, calls) = (client(&gateway), Arc::new(AtomicUsize::new(0)));
    runtime
        .block_on(client.change(&group_name("feed"), &[""; 0], &names(0, SIZE)))
        .unwrap();
    let answered = calls.clone();
    let load = runtime.spawn(async move {
        for first in (0..).step_by(STEP) {
            let (evict, add) = (names(first, STEP), names(first + SIZE, STEP));
            client
                .change(&group_name("feed"), &evict, &add)
                .await
                .unwrap();
            answered.fetch_add(1, Ordering::Relaxed);
        }
    });

    // The first snapshot is the empty group's.
    gateway.wait_for_metric("rekeyd_snapshots_total", 2.0);
    let (backup, before) = (
        gateway.folder().join("backup"),
        calls.load(Ordering::Relaxed),
    );
    gateway.ctl(&format!("backup {}", backup.display()));
    let after = calls.load(Ordering::Relaxed);
    wait_until("the load to go on", || {
        calls.load(Ordering::Relaxed) > after
    });
    load.abort();

    let mut fresh = Gateway::init();
    let refused = restore(&fresh, &backup);
    assert_eq!(refused.status.code(), Some(2));
    assert!(text(&refused.stderr).contains("wrong master key"));
    fs::remove_dir_all(fresh.folder().join("state")).unwrap();
    fs::copy(
        gateway.folder().join("master.key"),
        fresh.folder().join("master.key"),
    )
    .unwrap();
    assert!(restore(&fresh, &backup).status.success());
    fresh.run();
    let members = Vec::from_iter(listed(&fresh, "feed"));
    assert!((before..=after + 1).any(|call| members == names(call * STEP, SIZE)));
}

#[test]
fn members_that_are_ahead_of_a_backup_recover_by_themselves() {
    let (runtime, mut gateway) = (runtime(), Gateway::init().with("keys.heartbeat", "'200ms'"));
    let tap = Tap::open(&gateway);
    gateway.run();
    gateway.ctl("group create closed --scheme lkh-chain");
    gateway.ctl("group create open --open");
    gateway.ctl("member add closed ann bob cy");
    gateway.ctl("member evict closed cy");
    let mut ann = Probe::enrol(&runtime, &gateway, "closed", "ann");
    let backup = gateway.folder().join("backup");
    gateway.ctl(&format!("backup {}", backup.display()));

    gateway.ctl("member evict closed bob");
    gateway.ctl("member add closed late");
    let mut late = Probe::enrol(&runtime, &gateway, "closed", "late");
    let mut guest = Probe::enrol(&runtime, &gateway, "open", "guest");
    let ahead = ann.wait_in_step(&gateway).epoch();
    assert!(text(&restore(&gateway, &backup).stderr).contains("in use"));
    gateway.kill();

    let restored = restore(&gateway, &backup);
    assert!(restored.status.success());
    let said = text(&restored.stdout);
    assert!(
        said.contains("Restored 2 groups") && said.contains("must be repeated"),
        "{said}"
    );
    gateway.run();
    assert_eq!(Vec::from_iter(listed(&gateway, "closed")), ["ann", "bob"]);

    let key = ann.wait_in_step(&gateway);
    assert!(key.epoch() > ahead);
    assert_eq!(
        ann.keys()
            .iter()
            .filter(|old| old.fingerprint() == key.fingerprint())
            .count(),
        1
    );
    // The restored open group has forgotten its guest, who joins again unasked.
    wait_until("the guest to be back", || {
        listed(&gateway, "open").contains("guest")
    });
    guest.wait_in_step(&gateway);
    wait_until("the late addition to be turned away", || late.has_ended());
    gateway.ctl("member evict closed bob");
    assert_eq!(ann.wait_in_step(&gateway).epoch(), key.epoch() + 1);
    assert!(late.keys().iter().all(|key| key.epoch() <= ahead));
    assert!(tap.close() > 0);
}
