//! What callers and members see while etcd is out, slow or full.

use std::time::{Duration, Instant};

use rekey_member::{Member, Options};
use rekey_testbed::{Etcd, wait_until};

use super::fleet::{Fleet, NOBODY, assert_fails, group, read_credential, turn, wait_in_step};
use super::relay::Relay;

#[test]
fn without_a_quorum_changes_are_refused_keys_are_kept_and_service_resumes() {
    let Some(_turn) = turn() else { return };
    let mut etcd = Etcd::on_loopback(3);
    let fleet = Fleet::start(2, &etcd.endpoints(), &[("cluster.lease", "'3s'")]);
    let (a, b) = (&fleet.gateways[0], &fleet.gateways[1]);
    a.ctl("group create g");
    a.ctl("member add g alice bob");
    let ((alice, _), bob) = (
        fleet.member("g", "alice"),
        read_credential(&a.credential("bob")),
    );
    let key = alice.key().unwrap().fingerprint();

    (1..3).for_each(|member| etcd.kill(member));
    let began = Instant::now();
    std::thread::scope(|scope| {
        for line in [
            "member add g carol",
            "group create h",
            "credential revoke dave",
        ] {
            for gateway in [a, b] {
                let mut command = gateway.command("rekeyctl");
                scope.spawn(move || {
                    assert_fails(
                        command.args(line.split(' ')).output().unwrap(),
                        1,
                        "no quorum",
                    )
                });
            }
        }
    });
    assert!(began.elapsed() < Duration::from_secs(60));
    let mut at_once = Options::default();
    at_once.timeout = Duration::ZERO;
    assert!(
        fleet
            .runtime
            .block_on(Member::connect(&bob, "g", &at_once))
            .is_err(),
        "no key leaves without a lease"
    );
    assert_eq!(alice.key().unwrap().fingerprint(), key);
    assert!(a.ctl("cluster status").contains("no quorum"));
    assert_eq!(
        (a.get("/readyz").0, a.metric("rekeyd_cluster_lease_valid")),
        (503, 0.0)
    );
    wait_until("the metrics to show no leader", || {
        a.metric("rekeyd_etcd_has_leader") == 0.0
    });
    assert_eq!(
        a.metric(&format!(
            "rekeyd_etcd_up{{endpoint=\"{}\"}}",
            etcd.address(1)
        )),
        0.0
    );

    etcd.run(1);
    wait_until("changes to be taken again", || {
        b.try_ctl(&["member", "evict", "g", "bob"]).status.success()
    });
    wait_in_step(&alice, a, "g");
    assert_ne!(alice.key().unwrap().fingerprint(), key);
}

#[test]
fn commit_that_timed_out_is_looked_up_and_cannot_land_late() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let relay = Relay::to(etcd.address(0));
    let mut fleet = Fleet::start(1, &relay.endpoints(), &[]);
    let gateway = &mut fleet.gateways[0];
    gateway.ctl("group create g");

    relay.lose_answers();
    assert_eq!(gateway.ctl("member add g alice"), "alice: added\nepoch 1\n");
    assert!(gateway.metric("rekeyd_cluster_doubtful_commits_total{outcome=\"committed\"}") >= 1.0);
    assert_eq!(
        gateway.metric("rekeyd_cluster_moves_total{kind=\"lost\"}"),
        0.0
    );

    relay.cut();
    assert_fails(
        gateway.try_ctl(&["member", "add", "g", "mallory"]),
        1,
        "etcd cannot be reached",
    );
    assert!(gateway.metric("rekeyd_cluster_doubtful_commits_total{outcome=\"unknown\"}") >= 1.0);
    relay.admit_new_connections();
    wait_until("changes to be taken again", || {
        gateway
            .try_ctl(&["member", "add", "g", "bob"])
            .status
            .success()
    });
    let before = gateway.json("group show g");
    assert_eq!(
        before["epoch"], 2,
        "the number of the write in doubt is used again"
    );

    let late = relay.deliver_late();
    assert!(
        late.windows(13).any(|bytes| bytes == b"/rekeyd/rows/"),
        "the commit was among what was held back"
    );
    assert!(gateway.stop().success());
    gateway.run();
    assert_eq!(gateway.ctl("member list g"), "alice\nbob\n");
    assert_eq!(
        gateway.json("group show g")["fingerprint"],
        before["fingerprint"]
    );
}

/// etcd applies the write that fills its quota, and then reports it as failed.
#[test]
fn full_etcd_refuses_changes_with_the_cause_and_holds_just_those_acknowledged() {
    let Some(_turn) = turn() else { return };
    let mut etcd = Etcd::with_flags(&["--quota-backend-bytes=1000000".to_owned()]);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    fleet.gateways[0].ctl("group create g");
    let mut added = 0;
    let refusal = loop {
        let names: Vec<_> = (added..added + 100)
            .map(|number| format!("{number:0250}"))
            .collect();
        match fleet
            .runtime
            .block_on(fleet.clients[0].change(&group("g"), NOBODY, &names))
        {
            Ok(_) => added += names.len(),
            Err(refusal) => break refusal.to_string(),
        }
        assert!(added < 100_000, "the quota is never reached");
    };
    assert!(refusal.contains("database space exceeded"), "{refusal}");
    let gateway = &mut fleet.gateways[0];
    gateway.wait_for_metric("rekeyd_etcd_alarms", 1.0);

    // The group is read afresh, under a larger quota.
    assert!(gateway.stop().success());
    etcd.restart_with(&[]);
    etcd.ctl(&["alarm", "disarm"]);
    gateway.run();
    assert_eq!(gateway.json("group show g")["members"], added);
    gateway.ctl("member add g alice");
}

#[test]
fn running_gateway_refuses_an_etcd_that_has_gone_back_in_time() {
    let Some(_turn) = turn() else { return };
    let mut etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[("cluster.lease", "'2s'")]);
    let gateway = &mut fleet.gateways[0];
    gateway.ctl("group create g");
    gateway.ctl("member add g alice mallory");
    let snapshot = etcd.save_snapshot();
    gateway.ctl("member evict g mallory");
    (0..5).for_each(|_| drop(gateway.ctl("group rotate g")));

    etcd.roll_back(&snapshot);
    gateway.process().stderr.line_containing("rolled back");
    assert_fails(gateway.try_ctl(&["member", "list", "g"]), 1, "rolled back");
}
