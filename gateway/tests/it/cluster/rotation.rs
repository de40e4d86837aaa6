//! `rekeyd rotate-key` in a cluster.

use rekey_testbed::{Etcd, Gateway, wait_until};

use super::fleet::{Fleet, assert_fails, turn, wait_in_step};
use crate::caller::{join, load};
use crate::rotation::{
    contents, evict_under, fill, kill_within, kills, read, rekeyd, succeed, timed,
};
use crate::stream::Stream;

fn fails(gateway: &Gateway, line: &str, code: i32, cause: &str) {
    assert_fails(rekeyd(gateway, line).output().unwrap(), code, cause);
}

#[test]
fn both_keys_are_rotated_under_kills_while_a_stream_runs() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(2, &etcd.endpoints(), &[("keys.heartbeat", "'200ms'")]);
    fill(&fleet.gateways[0]);
    let mut stream = Stream::start(&fleet.gateways[0], "g");
    let before = contents(&fleet.gateways[0]);
    let [a, b] = &mut fleet.gateways[..] else {
        unreachable!()
    };
    assert!(a.stop().success());
    for key in ["master", "signing"] {
        fails(
            a,
            &format!("rotate-key {key}"),
            1,
            "gateway \"b\" is running",
        );
        assert!(!a.folder().join(format!("{key}.key.next")).exists());
    }
    assert!(b.stop().success());

    for key in ["master", "signing"] {
        let (line, file) = (format!("rotate-key {key}"), format!("{key}.key"));
        let usual = timed(&mut rekeyd(a, &line));
        (0..kills()).for_each(|_| kill_within(&mut rekeyd(a, &line), usual));
        succeed(&mut rekeyd(a, &line));
        fails(b, "run", 2, &format!("wrong {key} key"));
        let copy = a.folder().join(&file);
        succeed(rekeyd(b, &line).arg("--new-key").arg(copy));
        assert_eq!(read(a, &file), read(b, &file));
    }
    a.run();
    b.run();
    fleet.settle();
    assert_eq!(contents(&fleet.gateways[1]), before);
    let resumed = |gateway: &Gateway| gateway.metric("rekeyd_enrolments_total{action=\"resume\"}");
    wait_until("both members to enrol again", || {
        fleet.gateways.iter().map(resumed).sum::<f64>() >= 2.0
    });
    evict_under(&mut stream, &fleet.gateways[1], "m1");
    stream.assert_nothing_lost();
}

#[test]
fn a_rotation_that_broke_off_keeps_gateways_out_until_it_is_finished() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    let a = &mut fleet.gateways[0];
    fill(a);
    let before = contents(a);
    assert!(a.stop().success());
    let unreadable = format!("/rekeyd/rows/{:016x}/{:026x}", u64::MAX, 0);
    etcd.ctl(&["put", &unreadable, "unreadable"]);
    fails(a, "rotate-key master", 1, "Nothing is lost");
    fails(a, "run", 2, "broke off and must be run again");
    fails(a, "rotate-key master --new-key signing.key", 2, "broke off");
    etcd.ctl(&["del", &unreadable]);
    succeed(&mut rekeyd(a, "rotate-key master"));

    // A crash at the very end leaves the installed key behind as the next.
    let installed = read(a, "master.key");
    std::fs::write(a.folder().join("master.key.next"), &installed).unwrap();
    succeed(&mut rekeyd(a, "rotate-key master"));
    assert_ne!(read(a, "master.key"), installed);
    a.run();
    assert_eq!(contents(a), before);
}

#[test]
fn after_a_theft_every_key_is_replaced_and_a_running_member_comes_through() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[("keys.heartbeat", "'200ms'")]);
    fleet.gateways[0].ctl("group create g --open");
    let (ann, _events) = fleet.member("g", "ann");
    let a = &mut fleet.gateways[0];
    let credential = load(a.credential("ann"));
    let stolen = join(&credential).unwrap().standing.keyring;
    a.ctl(&format!("backup {}/backup", a.folder().display()));
    assert!(a.stop().success());

    succeed(&mut rekeyd(a, "rotate-key master"));
    a.set("cluster.prefix", "'/restored/'");
    succeed(&mut rekeyd(a, "restore backup --new-individual-keys"));
    a.run();
    fleet.settle();
    wait_in_step(&ann, &fleet.gateways[0], "g");
    let fresh = join(&credential).unwrap().standing.keyring;
    assert!(fresh.slot() == stolen.slot() && fresh.individual() != stolen.individual());
}
