//! Members that join by source hear every gateway of a cluster, one that comes later too.

use rekey_member::Via;
use rekey_testbed::{Etcd, Gateway, Need, require, wait_until};
use serde_json::json;

use crate::probes::{Probe, runtime};

#[test]
fn a_member_follows_by_source_through_a_failover() {
    if !require(Need::Program("etcd")) {
        return;
    }
    let (etcd, runtime) = (Etcd::on_loopback(1), runtime());
    let gateway = |name, source: &str| {
        Gateway::init()
            .in_cluster(name, &etcd.endpoints())
            .with("cluster.lease", "'3s'")
            .with("multicast.address", "'232.1.0.0'")
            .with("multicast.source", &format!("'{source}'"))
    };
    let mut first = gateway("a", "127.0.0.2").started();
    wait_until("the cluster to take a group", || {
        let create = ["group", "create", "g", "--open", "--heartbeat=10s"];
        first.try_ctl(&create).status.success()
    });
    let mut alice = Probe::enrol(&runtime, &first, "g", "alice");
    let second = gateway("b", "127.0.0.3").like(&first).started();
    let both = json!(["127.0.0.2", "127.0.0.3"]);
    wait_until("both sources", || {
        first.json("group show g")["sources"] == both
    });

    // Whichever has the group by now, the second has it after this.
    first.ctl("group rotate g");
    alice.wait_in_step(&first);
    first.kill();
    wait_until("a key by multicast from the second gateway", || {
        second.try_ctl(&["group", "rotate", "g"]).status.success()
            && alice.wait_in_step(&second).via() == Via::Multicast
    });
    let shown = second.json("group show g");
    assert_eq!(shown["sources"], both);
    assert_eq!(shown["own_settings"], json!({"heartbeat_ms": 10_000}));
    // Its credential names only the first gateway, so no enrolment can have told it.
    assert_eq!(alice.member.counters().reenrolments, 0);
}
