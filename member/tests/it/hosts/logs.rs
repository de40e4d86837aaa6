//! Nothing reads stderr, and keys go on all the same.

use std::fs;

use rekey_testbed::{Process, wait_until};

use crate::site::{GROUP, Site};

/// Each key makes the command log, and the program warn.
fn noisy_watch(site: &Site, name: &str) -> Process {
    let key_file = site.path(name);
    let command = "head -c 400000 /dev/zero; echo >> \"$REKEY_KEY_FILE.runs\"; false";
    let flags = ["--key-file", key_file.to_str().unwrap(), "--exec", command];
    let mut watch = site.watch(None, name, &flags);
    watch.stderr.line_containing("--exec failed");
    watch.block_stderr();
    for runs in 2..=5 {
        site.rotate();
        wait_until("the command to run", || {
            fs::read(key_file.with_extension("runs")).unwrap().len() >= runs
        });
    }
    watch
}

#[test]
fn member_whose_log_is_stuck_withdraws_its_key_when_evicted() {
    let site = Site::on_loopback("");
    let mut alice = noisy_watch(&site, "alice");
    site.control(&["member", "evict", GROUP, "alice"]);
    assert_eq!(alice.wait().code(), Some(3));
    assert!(!site.path("alice").exists());
}

#[test]
fn member_whose_log_is_stuck_counts_what_it_drops_and_obeys_sigterm() {
    let site = Site::on_loopback("");
    let mut alice = noisy_watch(&site, "alice");
    alice.unblock_stderr();
    let gap = alice.stderr.line_containing("log lines are missing here");
    assert!(!gap.contains("dropped_lines=0"), "{gap}");
    alice.block_stderr();
    site.rotate();
    alice.stdout.line_containing(&site.fingerprint());
    assert_eq!(alice.terminate().code(), Some(0));
}

#[test]
fn gateway_whose_log_is_stuck_enrols_and_evicts_and_keeps_its_audit_lines() {
    let mut site = Site::on_loopback("log.level = 'debug'");
    site.credential_file("alice");
    let evict = |site: &mut Site, name| {
        let mut rekeyctl = site.gateway().command("rekeyctl");
        let mut rekeyctl = Process::spawn(rekeyctl.args(["member", "evict", GROUP, name]));
        assert!(rekeyctl.wait().success());
    };
    site.control(&["member", "add", GROUP, "bob"]);
    site.gateway().process().block_stderr();
    let mut alice = site.watch(None, "alice", &[]);
    evict(&mut site, "alice");
    assert_eq!(alice.wait().code(), Some(3));
    site.gateway()
        .wait_for_metric("rekeyd_log_stuck_seconds", 0.1);

    // They are written late if stderr comes back, and to a file if it does not.
    let is_eviction = |line: &str, name| line.contains("evict") && line.contains(name);
    let process = site.gateway().process();
    process.unblock_stderr();
    while !is_eviction(&process.stderr.line(), "alice") {}
    process.block_stderr();
    evict(&mut site, "bob");
    assert_eq!(site.gateway().stop().code(), Some(0));
    let saved = fs::read_to_string(site.path("state/unwritten-audit.log")).unwrap();
    assert!(
        saved.lines().any(|line| is_eviction(line, "bob")),
        "{saved}"
    );

    site.gateway().run();
    let log = site.gateway().process().stderr.so_far();
    assert!(log.iter().any(|line| line.contains("unwritten-audit.log")));
}
