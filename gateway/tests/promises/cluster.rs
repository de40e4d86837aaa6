//! A cluster of the release is upgraded one gateway at a time, while its members change.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rekey_testbed::{Etcd, Gateway, wait_until};

use crate::release::{current, released_and_etcd};
use crate::state::{SCHEMES, clustered, member_names, upgrade, wait_until_serving};
use crate::watcher::{Watcher, assert_refused};

const NAMES: [&str; 3] = ["a", "b", "c"];
const GROUPS: usize = 6;

#[test]
fn cluster_is_upgraded_one_gateway_at_a_time_under_churn() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    let etcd = Etcd::on_loopback(1);
    let mut gateways: Vec<Gateway> = Vec::new();
    for name in NAMES {
        let mut gateway = Gateway::init_by(old);
        if let Some(first) = gateways.first() {
            gateway = gateway.like(first);
        }
        gateways.push(clustered(gateway, name, &etcd).started());
    }
    settle(&gateways);
    let alice = gateways[0].credential("alice");
    let mut watchers = Vec::new();
    for (number, scheme) in (0..GROUPS).zip(SCHEMES.iter().cycle()) {
        gateways[0].ctl(&format!("group create g{number} --scheme {scheme} --open"));
        watchers.push(Watcher::start(old, &alice, &format!("g{number}")));
    }

    let churn = Churn {
        rekeyctl: old.join("rekeyctl"),
        configs: gateways.iter().map(Gateway::config).collect(),
        steps: AtomicUsize::new(0),
        stop: AtomicBool::new(false),
    };
    let expected = thread::scope(|scope| {
        let churning = scope.spawn(|| churn.run());
        let stop = StopOnDrop(&churn.stop);
        for turn in 0..NAMES.len() {
            churn.wait_for_a_round();
            assert!(gateways[turn].stop().success());
            churn.wait_for_a_round();
            upgrade(&mut gateways[turn]);
            settle(&gateways);
            versions_work_together(&gateways, turn, old);
        }
        churn.wait_for_a_round();
        drop(stop);
        churning.join().unwrap()
    });

    for (watcher, expected) in watchers.iter_mut().zip(expected) {
        let found = member_names(&gateways[0], &watcher.group);
        assert_eq!(BTreeSet::from_iter(found), expected, "{}", watcher.group);
        watcher.wait_in_step(&gateways[0]);
        watcher.assert_follows_multicast(&gateways[0]);
    }
    assert_eq!(gateways[0].json("status")["revocations"], NAMES.len());
}

#[track_caller]
fn settle(gateways: &[Gateway]) {
    for gateway in gateways {
        wait_until_serving(gateway, gateways.len());
    }
}

/// What the gateway that was just upgraded writes, the others read and serve, and the reverse.
fn versions_work_together(gateways: &[Gateway], turn: usize, old: &Path) {
    let (upgraded, next) = (&gateways[turn], &gateways[(turn + 1) % gateways.len()]);
    let (group, name) = (format!("made-{turn}"), format!("mallory-{turn}"));
    upgraded.ctl(&format!("group create {group} --open"));
    let (bob, mallory) = (upgraded.credential("bob"), next.credential(&name));
    let set = upgraded.try_ctl(&["group", "set", &group, "--grace", "7s"]);
    let refusal = String::from_utf8_lossy(&set.stderr);
    let is_last = turn + 1 == gateways.len();
    assert_eq!(set.status.success(), is_last, "{refusal}");
    assert_eq!(refusal.contains("upgrade it first"), !is_last, "{refusal}");
    let invited = upgraded.try_ctl(&["credential", "invite", "carol", "--out", "-"]);
    assert_eq!(invited.status.success(), is_last, "{invited:?}");
    let on_record = upgraded.json("credential list bob");
    assert_eq!(on_record.as_array().unwrap().len(), usize::from(is_last));
    let mut watcher = Watcher::start(old, &bob, &group);
    let mut revoked = Watcher::start(current(), &mallory, &group);
    upgraded.ctl(&format!("credential revoke {name}"));
    assert_eq!(revoked.process.wait().code(), Some(3));

    next.ctl(&format!("cluster drain {}", NAMES[turn]));
    watcher.assert_follows_multicast(upgraded);
    let grace = &upgraded.json(&format!("group show {group}"))["own_settings"]["grace_ms"];
    assert_eq!(*grace == 7000, is_last);
    assert_refused(old, &mallory, &group, 3, "revoked");
    upgraded.ctl("cluster resume");
    settle(gateways);
    assert_eq!(member_names(next, &group), ["bob"]);
}

/// The released `rekeyctl`, adding and evicting through each gateway in turn.
struct Churn {
    rekeyctl: PathBuf,
    configs: Vec<PathBuf>,
    steps: AtomicUsize,
    stop: AtomicBool,
}

impl Churn {
    /// Returns the members that each group must have.
    fn run(&self) -> Vec<BTreeSet<String>> {
        let mut expected = vec![BTreeSet::from(["alice".to_owned()]); GROUPS];
        let mut configs = self.configs.iter().cycle();
        let mut call = |args: [&str; 4]| {
            wait_until(&format!("a gateway to take {args:?}"), || {
                let mut command = Command::new(&self.rekeyctl);
                command.arg("--config").arg(configs.next().unwrap());
                command.args(args).output().unwrap().status.success()
            });
        };
        while !self.stop.load(Relaxed) {
            let step = self.steps.load(Relaxed);
            let (group, members) = (format!("g{}", step % GROUPS), &mut expected[step % GROUPS]);
            let joiner = format!("m{step}");
            call(["member", "add", &group, &joiner]);
            members.insert(joiner);
            if step / GROUPS % 2 == 1 {
                let leaver = format!("m{}", step - GROUPS);
                call(["member", "evict", &group, &leaver]);
                members.remove(&leaver);
            }
            self.steps.fetch_add(1, Relaxed);
        }
        expected
    }

    #[track_caller]
    fn wait_for_a_round(&self) {
        let enough = self.steps.load(Relaxed) + GROUPS + 1;
        wait_until("a change in every group", || {
            self.steps.load(Relaxed) >= enough
        });
    }
}

/// Ends the churn if the test fails, too.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
