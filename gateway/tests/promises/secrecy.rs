//! The release's members under rotated keys, and in groups with the options that it lacks.

use rekey_testbed::Gateway;

use crate::release::released;
use crate::state::{member_names, upgrade};
use crate::watcher::Watcher;

#[test]
fn released_member_and_store_come_through_both_rotations() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old)
        .with("keys.heartbeat", "'200ms'")
        .started();
    gateway.ctl("group create g --open");
    let mut alice = Watcher::start(old, &gateway.credential("alice"), "g");
    assert!(gateway.stop().success());
    gateway.use_programs(crate::release::current());
    for key in ["master", "signing"] {
        let output = gateway.command("rekeyd").args(["rotate-key", key]).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    }
    upgrade(&mut gateway);
    alice.assert_follows_multicast(&gateway);
}

#[test]
fn released_member_outlasts_a_forward_secret_period_but_not_its_credential() {
    let Some(old) = released() else { return };
    let gateway = Gateway::start();
    gateway.ctl("group create g --open --forward-secrecy 2s --evict-expired");
    let mut alice = Watcher::start(old, &gateway.credential("alice"), "g");
    let brief = gateway.credential_with("bob", &["--lifetime", "6s"]);
    let mut bob = Watcher::start(old, &brief, "g");
    assert_eq!(bob.process.wait().code(), Some(3));
    assert_eq!(member_names(&gateway, "g"), ["alice"]);
    alice.assert_follows_multicast(&gateway);
    assert_eq!(gateway.metric("rekeyd_lapsed_keys_total"), 0.0);
}
