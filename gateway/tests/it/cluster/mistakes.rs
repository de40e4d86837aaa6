//! Mistakes that would otherwise give a cluster which looks healthy and is not.

use std::fs;
use std::time::Duration;

use rekey_testbed::{Etcd, Gateway, wait_until};

use super::fleet::{Fleet, NOBODY, assert_fails, group, rekeyd, turn};

const SHORT_LEASE: [(&str, &str); 1] = [("cluster.lease", "'2s'")];

#[track_caller]
fn succeed(gateway: &Gateway, args: &[&str]) {
    let output = rekeyd(gateway, args);
    assert!(output.status.success(), "{output:?}");
}

fn back_up(gateway: &Gateway) -> String {
    let backup = gateway.folder().join("backup").to_str().unwrap().to_owned();
    gateway.ctl(&format!("backup {backup}"));
    backup
}

#[test]
fn gateway_serves_no_cluster_but_its_own_or_a_restore_of_it_until_told_to_leave() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(2, &etcd.endpoints(), &[]);
    let [a, b] = &mut fleet.gateways[..] else {
        unreachable!()
    };
    a.ctl("group create g");
    let backup = back_up(a);
    assert!(a.stop().success() && b.stop().success());
    let keys = |prefix| etcd.ctl(&["get", "--prefix", "--keys-only", prefix]);

    a.set("cluster.prefix", "'/rekyed'");
    assert_fails(
        rekeyd(a, &["run"]),
        2,
        r#"under "/rekeyd/", and etcd has no cluster under "/rekyed/""#,
    );
    assert_eq!(keys("/rekyed/"), "");
    let stranger = Gateway::init().like(a).in_cluster("c", &etcd.endpoints());
    drop(stranger.with("cluster.prefix", "'/rekyed'").started());
    assert_fails(rekeyd(a, &["run"]), 2, "another cluster");
    a.set("cluster.prefix", "");

    let config = fs::read(a.config()).unwrap();
    ["cluster.etcd", "cluster.name"]
        .into_iter()
        .for_each(|key| a.set(key, ""));
    assert_fails(rekeyd(a, &["run"]), 2, "its own store is empty");
    fs::write(a.config(), config).unwrap();

    etcd.ctl(&["del", "--prefix", "/"]);
    assert_fails(
        rekeyd(b, &["run"]),
        2,
        "restore a backup if etcd has lost its data",
    );
    assert_eq!(keys("/"), "");
    succeed(a, &["restore", &backup]);
    b.run();
    b.ctl("group show g");
    assert!(b.stop().success());

    b.set("cluster.prefix", "'/empty'");
    fs::write(b.folder().join("state/cluster.json"), "{").unwrap();
    assert_fails(rekeyd(b, &["run"]), 2, "cannot tell this gateway's cluster");
    succeed(b, &["cluster", "leave"]);
    b.run();
    assert_eq!(b.json("status")["groups"], 0);
}

#[test]
fn gateway_that_starts_again_notices_that_etcd_was_rolled_back() {
    let Some(_turn) = turn() else { return };
    let mut etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    let gateway = &mut fleet.gateways[0];
    gateway.ctl("group create g");
    let snapshot = etcd.save_snapshot();
    (0..5).for_each(|_| drop(gateway.ctl("group rotate g")));
    assert!(gateway.stop().success());
    etcd.roll_back(&snapshot);
    assert_fails(rekeyd(gateway, &["run"]), 2, "etcd has been rolled back");
}

#[test]
fn no_cluster_is_made_inside_another_or_around_it() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(
        1,
        &etcd.endpoints(),
        &[("cluster.prefix", "'/site/rekeyd'")],
    );
    let old = &mut fleet.gateways[0];
    let backup = back_up(old);
    assert!(old.stop().success());
    let new = Gateway::init().like(old).in_cluster("b", &etcd.endpoints());
    let nested = r#"the cluster under "/site/rekeyd/" would lie one inside the other"#;
    for prefix in ["'/site/rekeyd/2'", "'/site/rekeyd/a/b'", "'/site'", "'/'"] {
        new.set("cluster.prefix", prefix);
        assert_fails(rekeyd(&new, &["restore", &backup]), 2, nested);
        assert_fails(rekeyd(&new, &["run"]), 2, nested);
    }
    new.set("cluster.prefix", "'/site/rekeyd-2'");
    succeed(&new, &["restore", &backup]);

    // The operator may yet remove the old prefix, though nothing is left there.
    etcd.ctl(&["del", "--prefix", "/site/rekeyd/"]);
    old.set("cluster.prefix", "'/site/rekeyd/2'");
    assert_fails(rekeyd(old, &["restore", &backup]), 2, nested);
}

#[test]
fn gateway_at_which_members_could_not_enrol_stays_out() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    let a = &mut fleet.gateways[0];
    let (other, mut b) = (
        Gateway::init(),
        Gateway::init().like(a).in_cluster("b", &etcd.endpoints()),
    );
    b.set("pki.server_name", "'other.example'");
    assert_fails(
        rekeyd(&b, &["run"]),
        2,
        r#"pki.server_name: it is "other.example" here"#,
    );
    b.set("pki.server_name", "");

    let read = |gateway: &Gateway, file| fs::read(gateway.folder().join(file)).unwrap();
    let (old_ca, new_ca) = (read(a, "ca.crt"), read(&other, "ca.crt"));
    let give = |gateway: &Gateway, anchors: &[&[u8]]| {
        fs::write(gateway.folder().join("ca.crt"), anchors.concat()).unwrap();
        fs::write(gateway.folder().join("ca.key"), read(&other, "ca.key")).unwrap();
    };
    let foreign = r#"pki.ca: it has no authority in common with gateway "a""#;
    give(&b, &[&new_ca]);
    assert_fails(rekeyd(&b, &["run"]), 2, foreign);
    assert!(a.stop().success());
    assert_fails(rekeyd(&b, &["run"]), 2, foreign);

    // A change of authority goes by way of both, and the status shows a step that is made too soon.
    a.run();
    give(&b, &[&old_ca, &new_ca]);
    b.run();
    give(&b, &[&new_ca]);
    b.reload();
    let problem = |gateway: &Gateway| gateway.json("cluster status")["problem"].to_string();
    wait_until("the status to show it", || {
        problem(a).contains("no authority in common")
    });
    assert!(a.stop().success() && b.stop().success());
    give(a, &[&new_ca]);
    a.run();
    b.run();
    wait_until("all to be well", || problem(a) == "null");
}

#[test]
fn gateway_does_not_take_itself_for_another() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(1, &etcd.endpoints(), &SHORT_LEASE);
    let a = &fleet.gateways[0];
    let presence = etcd.ctl(&["get", "--print-value-only", "/rekeyd/control/live/a"]);
    let presence: serde_json::Value = serde_json::from_str(&presence).unwrap();
    let address = presence["address"].to_string();

    // As on two machines that both keep the default.
    let b = Gateway::init().like(a).in_cluster("b", &etcd.endpoints());
    let b = b
        .with(SHORT_LEASE[0].0, SHORT_LEASE[0].1)
        .with("cluster.advertise", &address);
    assert_fails(rekeyd(&b, &["run"]), 2, r#"gateway "a" is reached at"#);

    let _b = b
        .with(
            "cluster.advertise",
            &address.replace("127.0.0.1", "localhost"),
        )
        .started();
    wait_until("the status to show it", || {
        let status = a.json("cluster status");
        status["problem"].to_string().contains("leads to gateway")
    });
}

#[test]
fn check_refuses_a_master_key_that_is_not_the_clusters() {
    let Some(_turn) = turn() else { return };
    let mut etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    let b = Gateway::init()
        .like(&fleet.gateways[0])
        .in_cluster("b", &etcd.endpoints());
    succeed(&b, &["check"]);
    fs::write(b.folder().join("master.key"), "7".repeat(64)).unwrap();
    assert_fails(rekeyd(&b, &["check"]), 2, "wrong master key");
    etcd.kill(0);
    assert_fails(rekeyd(&b, &["check"]), 0, "the keys were not compared");
}

#[test]
fn call_waits_while_etcd_lists_its_group_under_the_id_of_another() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    let gateway = &fleet.gateways[0];
    let [public, secret] = ["public", "secret"].map(|name| {
        gateway.ctl(&format!("group create {name}"));
        let key = format!("/rekeyd/control/groups/{name}");
        let id = etcd
            .ctl(&["get", "--print-value-only", &key])
            .trim()
            .to_owned();
        assert!(id.parse::<u64>().is_ok(), "{key}: {id}");
        (key, id)
    });
    etcd.ctl(&["put", &public.0, &secret.1]);
    wait_until("the gateway to see it", || fleet.status(0).groups == 1);

    let client = fleet.clients[0].clone();
    let mut call = (fleet.runtime)
        .spawn(async move { client.change(&group("public"), NOBODY, &["eve"]).await });
    let early = async { tokio::time::timeout(Duration::from_millis(500), &mut call).await };
    assert!(fleet.runtime.block_on(early).is_err());
    for (key, id) in [&public, &secret] {
        etcd.ctl(&["put", key, id]);
    }
    fleet.runtime.block_on(call).unwrap().unwrap();
    assert_eq!(gateway.ctl("member list public"), "eve\n");
    assert_eq!(gateway.ctl("member list secret"), "");
}
