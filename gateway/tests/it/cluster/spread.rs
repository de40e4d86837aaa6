//! Many groups on three gateways, and moving them while calls keep coming.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use rekey_keytree::Scheme;
use rekey_testbed::{Etcd, wait_for, wait_until};
use rekeyd::admin::Outcome;

use super::fleet::{Fleet, NOBODY, group, is_full, turn, wait_in_step};

const CALLERS: usize = 6;

#[test]
fn groups_spread_evenly_and_a_drain_loses_no_request() {
    let Some(_turn) = turn() else { return };
    let groups = if is_full() { 1000 } else { 120 };
    let etcd = Etcd::on_loopback(3);
    let mut fleet = Fleet::start(3, &etcd.endpoints(), &[]);
    // In the long form the third gateway comes late, and gets its share by moves.
    if is_full() {
        assert!(fleet.gateways[2].stop().success());
    }
    for number in 0..groups {
        fleet
            .runtime
            .block_on(fleet.clients[0].create_group(
                &group(&format!("g{number}")),
                Scheme::default(),
                false,
            ))
            .unwrap();
    }
    if is_full() {
        fleet.gateways[2].run();
    }
    let even = |fleet: &Fleet| {
        wait_for("the groups to be within 20% of even", || {
            let status = fleet.status(0);
            let owned: Vec<_> = status
                .gateways
                .iter()
                .map(|gateway| gateway.groups)
                .collect();
            let standbys: usize = status
                .gateways
                .iter()
                .map(|gateway| gateway.standby_groups)
                .sum();
            let fair = owned
                .iter()
                .all(|&owned| (3 * owned).abs_diff(groups) * 5 <= groups);
            (fair && status.unowned_groups == 0 && standbys == groups).then_some(owned)
        })
    };
    let spread = even(&fleet);
    let members = ["g0", "g1", "g2"].map(|name| {
        fleet.gateways[0].ctl(&format!("member add {name} alice"));
        (name, fleet.member(name, "alice").0)
    });

    let (calls, stop) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let caller = |number: usize| {
        let (client, calls, stop) = (
            fleet.clients[number % 2].clone(),
            calls.clone(),
            stop.clone(),
        );
        fleet.runtime.spawn(async move {
            while !stop.load(SeqCst) {
                let call = calls.fetch_add(1, SeqCst);
                let changed = client
                    .change(
                        &group(&format!("g{}", call % groups)),
                        NOBODY,
                        &[format!("m{call}")],
                    )
                    .await;
                assert_eq!(changed.expect("no call fails").add, [Outcome::Added]);
            }
        })
    };
    let callers: Vec<_> = (0..CALLERS).map(caller).collect();
    wait_until("calls", || calls.load(SeqCst) > 4 * CALLERS);

    let (began, before) = (Instant::now(), calls.load(SeqCst));
    let drained = fleet.gateways[0].json("cluster drain b");
    let (took, during) = (began.elapsed(), calls.load(SeqCst) - before);
    let b = &drained["gateways"][1];
    assert_eq!(
        (b["state"].as_str(), b["groups"].as_u64()),
        (Some("drained"), Some(0))
    );
    assert!(during > 0);
    fleet.gateways[1].ctl("cluster resume");
    let back = even(&fleet);
    // Stopping hands groups over in the same way.
    assert!(fleet.gateways[2].stop().success());
    stop.store(true, SeqCst);
    callers
        .into_iter()
        .for_each(|caller| fleet.runtime.block_on(caller).unwrap());

    let listed = fleet.runtime.block_on(fleet.clients[1].groups()).unwrap();
    let total: usize = listed.iter().map(|group| group.members as usize).sum();
    assert_eq!(
        (listed.len(), total),
        (groups, calls.load(SeqCst) + members.len())
    );
    members
        .iter()
        .for_each(|(name, member)| wait_in_step(member, &fleet.gateways[0], name));
    println!(
        "{groups} groups as {spread:?}; a drain took {took:.2?} with {during} calls meanwhile; then {back:?}; {} calls, none failed",
        calls.load(SeqCst)
    );
}
