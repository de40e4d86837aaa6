//! From a single gateway to a cluster, from a cluster's backup to a new cluster, and back to one.

use rekey_member::Event;
use rekey_member::Via::Enrolment;
use rekey_testbed::{Etcd, Gateway};
use tokio::runtime::Runtime;

use super::fleet::{Fleet, assert_fails, rekeyd, turn, wait_in_step};

#[test]
fn members_keep_their_keys_through_an_import_and_recover_from_a_restore() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(3);
    let mut fleet = Fleet {
        gateways: vec![Gateway::start()],
        clients: Vec::new(),
        runtime: Runtime::new().unwrap(),
    };
    let single = &fleet.gateways[0];
    single.ctl("group create g --scheme oft");
    single.ctl("group create open --open");
    single.ctl("member add g alice");
    // More records than one transaction takes.
    (0..20).for_each(|number| drop(single.ctl(&format!("member add g m{number}"))));
    let revoked = single.credential("mallory");
    single.ctl("credential revoke mallory");
    let (alice, mut events) = fleet.member("g", "alice");
    let before = single.json("group show g");

    let mut a = fleet.gateways.remove(0).in_cluster("a", &etcd.endpoints());
    assert_fails(
        rekeyd(&a, &["cluster", "import"]),
        1,
        "in use by another rekeyd",
    );
    assert!(a.stop().success());
    assert_fails(
        rekeyd(&a, &["run"]),
        2,
        "move it in with `rekeyd cluster import`",
    );
    // As an import leaves it that broke off.
    etcd.ctl(&["put", "/rekeyd/control/loading", "{}"]);
    etcd.ctl(&[
        "put",
        &format!("/rekeyd/rows/{:016x}/{:026x}", 7, 0),
        "left over",
    ]);
    let mut b = Gateway::init().like(&a).in_cluster("b", &etcd.endpoints());
    assert_fails(rekeyd(&b, &["run"]), 2, "broke off and must be run again");
    let imported = rekeyd(&a, &["cluster", "import"]);
    assert!(
        imported.stdout.starts_with(b"groups moved into etcd: 2\n"),
        "{imported:?}"
    );
    assert_fails(rekeyd(&a, &["cluster", "import"]), 1, "there is no store");

    a.run();
    // The credential names only this gateway, and the group may go to the next.
    assert!(
        fleet
            .enrol(&revoked, "open")
            .is_err_and(|error| error.is_eviction())
    );
    b.run();
    let after = b.json("group show g");
    assert!(
        ["id", "epoch", "members", "fingerprint"]
            .iter()
            .all(|field| after[field] == before[field]),
        "{after}"
    );
    b.ctl("member evict g m0");
    wait_in_step(&alice, &b, "g");
    let keys = std::iter::from_fn(|| events.try_next()).filter_map(|event| {
        if let Event::Key(key) = event {
            Some(key.via())
        } else {
            None
        }
    });
    assert_eq!(keys.filter(|&via| via == Enrolment).count(), 1);

    let backup = b.folder().join("backup").to_str().unwrap().to_owned();
    b.ctl(&format!("backup {backup}"));
    b.ctl("member add g later");
    assert!(b.stop().success() && a.stop().success());
    assert_fails(
        rekeyd(&a, &["restore", &backup]),
        2,
        "holds a cluster already",
    );
    a.set("cluster.prefix", "'/restored'");
    let restored = rekeyd(&a, &["restore", &backup]);
    assert!(
        restored.stdout.starts_with(b"Restored 2 groups"),
        "{restored:?}"
    );
    a.run();
    assert_eq!(
        (
            a.json("group show g")["members"].as_u64(),
            a.json("status")["revocations"].as_u64()
        ),
        (Some(20), Some(1))
    );
    wait_in_step(&alice, &a, "g");
    a.ctl("credential revoke m1");
    assert_eq!(a.json("group show g")["members"], 19);

    let mut alone = Gateway::init().like(&a);
    assert!(rekeyd(&alone, &["restore", &backup]).status.success());
    alone.run();
    assert_eq!(alone.json("group show g")["members"], 20);
    assert!(alone.stop().success());
    let alone = alone.in_cluster("c", &etcd.endpoints());
    assert_fails(rekeyd(&alone, &["run"]), 2, "state of its own");
}
