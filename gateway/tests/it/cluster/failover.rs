//! Killing the owner of a large group under churn.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rekey_member::{Event, Via};
use rekey_testbed::{Etcd, wait_for, wait_until};

use super::fleet::{Fleet, NOBODY, group, is_full, turn, wait_in_step};

const REPLACED_PER_CALL: usize = 128;

#[test]
fn standby_takes_over_warm_and_no_member_enrols_again() {
    let Some(_turn) = turn() else { return };
    let (size, lease, churn) = if is_full() {
        (1 << 18, 5, 2000)
    } else {
        (1 << 12, 3, 10)
    };
    let etcd = Etcd::on_loopback(3);
    let mut fleet = Fleet::start(
        3,
        &etcd.endpoints(),
        &[("cluster.lease", &format!("'{lease}s'"))],
    );
    fleet.gateways[0].ctl("group create g");
    let owner = fleet.owner();
    let survivors = [(owner + 1) % 3, (owner + 2) % 3];
    let client = fleet.clients[survivors[0]].clone();
    let mut names: Vec<_> = (0..size).map(|number| format!("member-{number}")).collect();
    fleet
        .runtime
        .block_on(client.change(&group("g"), NOBODY, &names))
        .unwrap();
    let mut members: Vec<_> = (0..4)
        .map(|at| fleet.member("g", &names.swap_remove(at * size / 4)))
        .collect();

    let revoked = names.pop().unwrap();

    // When each call was made, and its epoch. Taking the list ends the churn.
    let calls = Arc::new(Mutex::new(Some(Vec::new())));
    let log = calls.clone();
    let churning = fleet.runtime.spawn(async move {
        for call in 0.. {
            let add: Vec<_> = (0..REPLACED_PER_CALL)
                .map(|number| format!("later-{call}-{number}"))
                .collect();
            let evict: Vec<_> = add
                .iter()
                .map(|_| names.swap_remove(rand::random_range(0..names.len())))
                .collect();
            let made = Instant::now();
            let epoch = client
                .change(&group("g"), &evict, &add)
                .await
                .expect("a call outlasts a failover")
                .epoch;
            names.extend(add);
            match log.lock().unwrap().as_mut() {
                Some(calls) => calls.push((made, epoch)),
                None => break,
            }
        }
    });
    let seen = || calls.lock().unwrap().clone().unwrap();
    let deadline = Instant::now() + Duration::from_secs(20);
    wait_until("churn", || {
        seen().len() >= churn || Instant::now() > deadline
    });
    let stands_by = |&at: &usize| fleet.gateways[at].metric("rekeyd_cluster_standby_groups") == 1.0;
    let standby = wait_for("a standby", || survivors.into_iter().find(stands_by));

    let killed = Instant::now();
    fleet.gateways[owner].kill();
    let dead = Instant::now();
    // A revocation is not answered while a group has yet to apply it.
    fleet.gateways[standby].ctl(&format!("credential revoke {revoked}"));
    assert_eq!(
        fleet.gateways[standby].metric("rekeyd_cluster_moves_total{kind=\"taken\"}"),
        1.0
    );
    let next = wait_for("a new epoch", || {
        seen().into_iter().find(|&(made, _)| made > dead)
    })
    .1;
    let epochs = calls.lock().unwrap().take().unwrap().len();
    fleet.runtime.block_on(churning).unwrap();
    let took = fleet.gateways[standby]
        .process()
        .stderr
        .line_containing("took a group");
    assert!(took.contains("warm=true"), "{took}");
    assert_eq!(
        fleet.gateways[standby].json("group show g")["members"],
        size - 1
    );

    let mut slowest = Duration::ZERO;
    for (member, events) in &mut members {
        wait_in_step(member, &fleet.gateways[standby], "g");
        let keys: Vec<_> = std::iter::from_fn(|| events.try_next())
            .filter_map(|event| {
                if let Event::Key(key) = event {
                    Some(key)
                } else {
                    None
                }
            })
            .collect();
        assert!(keys[1..].iter().all(|key| key.via() != Via::Enrolment));
        slowest = slowest.max(
            keys.iter()
                .find(|key| key.epoch() >= next)
                .unwrap()
                .arrived_at()
                - killed,
        );
    }
    let asked: u64 = members
        .iter()
        .map(|(member, _)| member.counters().reenrolments)
        .sum();
    println!(
        "{size} members, {epochs} epochs, lease {lease} s: a new epoch reached all probes {slowest:.2?} after the kill; {asked} attempts to enrol again; {took}"
    );
    assert!(!is_full() || slowest < Duration::from_secs(lease + 2));
}
