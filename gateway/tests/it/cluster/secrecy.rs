//! A group's options for enrolments, when it moves to another gateway.

use rekey_testbed::{Etcd, wait_until};

use super::fleet::{Fleet, turn};
use crate::probes::listed;
use crate::stream::Stream;

#[test]
fn the_next_owner_evicts_the_expired_and_no_line_is_lost_to_new_keys() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let times = [("keys.activation", "'2s'"), ("keys.grace", "'20s'")];
    let mut fleet = Fleet::start(2, &etcd.endpoints(), &times);
    fleet.gateways[0].ctl("group create g --open --forward-secrecy 6s --evict-expired");
    let mut stream = Stream::start(&fleet.gateways[0], "g");
    let brief = fleet.gateways[0].credential_with("brief", &["--lifetime", "5s"]);
    drop(fleet.enrol(&brief, "g").unwrap());

    let owner = fleet.owner();
    assert!(fleet.gateways[owner].stop().success());
    let next = &fleet.gateways[1 - owner];
    wait_until("the eviction", || !listed(next, "g").contains("brief"));
    next.wait_for_metric("rekeyd_enrolments_total{action=\"resume\"}", 2.0);
    stream.wait_for_more();
    stream.assert_nothing_lost();
}
