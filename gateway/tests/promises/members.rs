//! The members of either version follow the gateway of the other.

use std::path::Path;
use std::process::Command;

use rekey_testbed::{Gateway, Process, wait_until};
use serde_json::Value;

use crate::release::{current, released};
use crate::state::{SCHEMES, member_names, upgrade};
use crate::watcher::{Watcher, assert_refused, member_command};

#[test]
fn released_members_follow_a_gateway_that_this_build_set_up() {
    let Some(old) = released() else { return };
    members_follow(&Gateway::start(), old, current());
}

#[test]
fn new_members_follow_the_released_gateway() {
    let Some(old) = released() else { return };
    members_follow(&Gateway::init_by(old).started(), current(), old);
}

#[test]
fn released_member_takes_a_renewed_credential() {
    let Some(old) = released() else { return };
    let gateway = Gateway::start();
    gateway.ctl("group create g --open");
    let alice = gateway.credential_with("alice", &["--renewable"]);
    let mut renew = Command::new(current().join("rekey-member"));
    renew.args(["renew", "--credential"]).arg(&alice);
    assert!(renew.status().unwrap().success());
    Watcher::start(old, &alice, "g").wait_in_step(&gateway);
}

#[test]
fn released_members_recover_from_loss_in_a_large_group() {
    let Some(old) = released() else { return };
    probes_stay_in_step(&Gateway::start(), old);
}

#[test]
fn new_members_recover_from_loss_in_a_large_group_of_the_released_gateway() {
    let Some(old) = released() else { return };
    probes_stay_in_step(&Gateway::init_by(old).started(), current());
}

#[test]
fn released_member_enrols_again_when_the_multicast_addresses_move() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old).started();
    gateway.ctl("group create g --open");
    let mut alice = Watcher::start(old, &gateway.credential("alice"), "g");
    assert!(gateway.stop().success());
    gateway.set("multicast.address", "'239.193.0.0'");
    upgrade(&mut gateway);
    alice.assert_follows_multicast(&gateway);
}

/// `tested` and `native` are folders of programs. The gateway is of the `native` version.
fn members_follow(gateway: &Gateway, tested: &Path, native: &Path) {
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| gateway.credential(name));
    for group in SCHEMES {
        gateway.ctl(&format!("group create {group} --scheme {group}"));
        assert_refused(tested, &alice, group, 1, "not a member");
        gateway.ctl(&format!("member add {group} alice bob carol"));
        let mut watcher = Watcher::start(tested, &alice, group);
        watcher.assert_follows_multicast(gateway);
        let mut other = Watcher::start(native, &bob, group);
        other.wait_in_step(gateway);
        assert_eq!(watcher.exported_key(), other.exported_key());

        let left = member_command(tested, "leave", &carol, group).output();
        assert!(left.as_ref().unwrap().status.success(), "{left:?}");
        assert_eq!(member_names(gateway, group), ["alice", "bob"]);
        gateway.ctl(&format!("member evict {group} alice"));
        assert_eq!(watcher.process.wait().code(), Some(3));
    }

    gateway.ctl("group create chat --open");
    assert_refused(tested, &alice, "absent", 1, "no such group");
    let pipe = |programs, credential| {
        Process::spawn(&mut member_command(programs, "pipe", credential, "chat"))
    };
    let (mut one, mut other) = (pipe(tested, &alice), pipe(native, &bob));
    assert_carries_lines(&mut one, &mut other);
    assert_carries_lines(&mut other, &mut one);
    gateway.ctl("credential revoke alice");
    assert_eq!(one.wait().code(), Some(3));
    assert_refused(tested, &alice, "chat", 3, "revoked");
}

/// Lines are lost until both ends have the key, so it keeps sending.
#[track_caller]
fn assert_carries_lines(from: &mut Process, to: &mut Process) {
    let line = format!("from {}", from.id());
    wait_until("a line to cross between the versions", || {
        from.write_line(&line);
        to.stdout.so_far().contains(&line)
    });
}

/// The load generator's probes are real members. A group of this size spreads over lanes, and the
/// loss calls for parity and catch-ups.
fn probes_stay_in_step(gateway: &Gateway, programs: &Path) {
    let flags = "--members=70000 --rate=4000 --batch=1000 --duration=3 --probes=8 --loss=0.25";
    let output = Command::new(programs.join("rekey-loadgen"))
        .args(flags.split(' '))
        .args(["--settle=60", "--json", "--config"])
        .arg(gateway.config())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    let count = |field: &str| result[field].as_u64().unwrap();
    assert_eq!(count("probes_in_sync"), 8, "{result}");
    assert_eq!(count("evicted_with_key"), 0, "{result}");
    assert!(count("probe_epochs") > 0, "{result}");
    assert!(count("catch_ups") > 0, "{result}");
}
