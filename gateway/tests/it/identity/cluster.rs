//! The same in a cluster, and revocations that are tampered with in etcd.

use std::fs;

use rekey_member::{Denial, Error, Invitation, Options, blocking};
use rekey_testbed::{Etcd, Gateway, Process, wait_until};

use super::{invite, listed, read_invitation, renew, rights, run_ctl, succeeded};
use crate::caller::{assert_fails, load};
use crate::cluster::fleet::{Fleet, turn};

const COUNTER: &str = "/rekeyd/control/revocations";

fn row(number: u64) -> String {
    format!("/rekeyd/rows/{:016x}/04{number:016x}{:08x}", 0, 0)
}

#[test]
fn gateways_share_invitations_records_and_rights() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(2, &etcd.endpoints(), &[]);
    let [a, b] = &fleet.gateways[..] else {
        unreachable!()
    };
    let mut winners = Vec::new();
    for round in 0..5 {
        let invitation = read_invitation(&invite(a, &format!("racer-{round}"), ""));
        let outcomes = std::thread::scope(|scope| {
            let racers = [a.address, b.address, a.address, b.address].map(|address| {
                let proof = invitation.proof().with_gateways(&[address.to_string()]);
                let invitation = Invitation::new(proof.unwrap());
                scope.spawn(move || blocking::accept(&invitation, &Options::default()))
            });
            racers.map(|racer| racer.join().unwrap())
        });
        let lost = outcomes.iter().filter_map(|outcome| outcome.clone().err());
        assert_eq!(Vec::from_iter(lost), vec![Error::Denied(Denial::Used); 3]);
        winners.extend(outcomes.into_iter().flatten());
    }
    let at_b = winners[0].with_gateways(&[b.address.to_string()]).unwrap();
    let renewed = renew(&at_b).unwrap();
    assert_eq!(renewed.gateways().len(), 2);
    a.ctl("credential revoke racer-0");
    assert_eq!(renew(&renewed).unwrap_err(), Error::CredentialRevoked);
    assert_eq!(listed(b, "--revoked"), ["racer-0 member revoked"]);

    let names: String = (0..300).map(|number| format!("m-{number}\n")).collect();
    fs::write(a.folder().join("names"), names).unwrap();
    succeeded(run_ctl(a, "credential issue --from names --out all"));
    assert_eq!(listed(b, "").len(), 305);
    assert!(!etcd.ctl(&["get", "--prefix", "/rekeyd/"]).contains("racer"));

    rights::check_every_call(a, b);
}

#[test]
fn running_gateway_writes_back_revocations_that_have_gone() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = Gateway::init().in_cluster("a", &etcd.endpoints()).started();
    let admins = ["one", "two"].map(|name| gateway.credential_with(name, &["--admin"]));
    gateway.ctl("group create g");
    gateway.ctl("member add g ann bob");
    gateway.ctl("credential revoke one");
    gateway.ctl("credential revoke two");

    etcd.ctl(&["put", COUNTER, "0"]);
    gateway.ctl("credential revoke ann");
    assert_eq!(gateway.ctl("member list g"), "bob\n");

    // Nothing tells the gateway of this one.
    etcd.ctl(&["del", &row(1)]);
    gateway.wait_for_metric("rekeyd_cluster_revocations_repaired_total", 2.0);
    etcd.ctl(&["del", &row(2), &row(4)]);
    etcd.ctl(&["del", COUNTER]);
    gateway.ctl("credential revoke bob");
    assert_eq!(gateway.ctl("member list g"), "");

    gateway.stop();
    gateway.run();
    assert_eq!(gateway.json("status")["revocations"], 4);
    for admin in admins {
        let status = gateway.try_ctl(&["--credential", admin.to_str().unwrap(), "status"]);
        assert_fails(status, 1, "revoked");
    }
}

#[test]
fn gateway_that_misses_a_revocation_lets_nobody_in() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = Gateway::init().in_cluster("a", &etcd.endpoints()).started();
    let admin = gateway.credential_with("three", &["--admin"]);
    let member = load(gateway.credential_with("three", &["--renewable"]));
    gateway.ctl("group create g");
    gateway.ctl("member add g three");
    for name in ["one", "two", "three"] {
        gateway.ctl(&format!("credential revoke {name}"));
    }
    gateway.stop();
    let refuses_to_start = |gateway: &Gateway, words| {
        let mut process = Process::spawn(gateway.command("rekeyd").arg("run"));
        process.stderr.line_containing(words);
        assert!(!process.wait().success());
    };
    // The counter shows that the last has gone.
    etcd.ctl(&["del", &row(3)]);
    refuses_to_start(&gateway, "revocation 3 is missing");

    // And with the counter set back too, the group that applied it does.
    etcd.ctl(&["put", COUNTER, "2"]);
    gateway.run();
    wait_until("the status to say so", || {
        let problem = gateway.json("status")["problem"].to_string();
        problem.contains("revocation 3 is missing")
    });
    for refused in [
        gateway.try_ctl(&["--credential", admin.to_str().unwrap(), "status"]),
        gateway.try_ctl(&["credential", "revoke", "four"]),
    ] {
        assert_fails(refused, 1, "revocation 3 is missing");
    }
    let mut at_once = Options::default();
    at_once.timeout = Default::default();
    let renewal = blocking::renew(&member, &at_once);
    assert_eq!(
        renewal.unwrap_err(),
        Error::Denied(Denial::StoreUnavailable)
    );
    gateway.stop();

    etcd.ctl(&["del", &row(1)]);
    refuses_to_start(&gateway, "revocation 1 is missing");
}

#[test]
fn scoped_admin_neither_waits_for_nor_hears_of_a_foreign_group_that_is_not_served() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = Gateway::init().in_cluster("a", &etcd.endpoints()).started();
    let admin = gateway.credential_with("ops", &["--admin", "--groups", "g"]);
    gateway.ctl("group create g");
    let id = gateway.json("group create payroll")["id"].clone();
    gateway.stop();
    let manifest = format!("/rekeyd/rows/{}/01{:024x}", id.as_str().unwrap(), 0);
    etcd.ctl(&["put", &manifest, "unreadable"]);
    gateway.run();
    for call in ["group list", "member show ann"] {
        let answer = gateway.ctl(&format!("--json --credential {} {call}", admin.display()));
        assert!(
            answer.contains("\"g\"") && !answer.contains("payroll"),
            "{answer}"
        );
    }
    assert!(!gateway.json("status")["problem"].is_null());
}
