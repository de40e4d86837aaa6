//! Random faults under churn, with each gateway and each member of etcd on a host of its own.
//! `REKEYD_CLUSTER_SEED` repeats a choice of faults.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rekey_member::probe::{self, Faults};
use rekey_member::{Event, Events, Options};
use rekey_testbed::{Etcd, Gateway, Host, Need, Network, Signal, require, wait_for, wait_until};
use rekey_transport::Receiver;
use rekey_wire::{Kind, Prefix};
use rekeyd::admin::Client;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use super::fleet::{Fleet, NOBODY, group, is_full, read_credential, turn, wait_in_step};

const GROUPS: [&str; 3] = ["lkh", "oft", "lkh-chain"];
const LEASE: Duration = Duration::from_secs(2);
const CALL_EVERY: Duration = Duration::from_millis(10);
const CALLS_AT_ONCE: usize = 512;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    /// Members and the other gateways still reach it.
    CutFromEtcd,
    KillLeader,
    Isolate,
    PauseLeader,
    IsolateLeader,
}

/// The short form has the first four.
const FAULTS: [Fault; 7] = [
    Fault::Kill,
    Fault::Pause,
    Fault::CutFromEtcd,
    Fault::KillLeader,
    Fault::Isolate,
    Fault::PauseLeader,
    Fault::IsolateLeader,
];

/// What callers have been told about one group. A name is added once and evicted at most once, and
/// while a call about it has no good answer it is in neither list.
#[derive(Default)]
struct Ledger {
    members: Vec<String>,
    evicted: Vec<String>,
    acknowledged: usize,
    failed: usize,
}

#[test]
fn random_faults_lose_no_change_leak_no_key_and_fork_no_epoch() {
    let Some(_turn) = turn().filter(|_| require(Need::Namespaces) && require(Need::Program("nft")))
    else {
        return;
    };
    let seed = std::env::var("REKEYD_CLUSTER_SEED")
        .map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    println!("REKEYD_CLUSTER_SEED={seed}");
    let mut rng = StdRng::seed_from_u64(seed);
    let mut faults: Vec<_> = FAULTS
        .into_iter()
        .cycle()
        .take(if is_full() { 50 } else { 4 })
        .collect();
    faults.shuffle(&mut rng);

    let network = Network::new();
    let hosts: Vec<_> = (0..7).map(|_| network.host()).collect();
    let (gateway_hosts, etcd_hosts, member_host) = (&hosts[..3], &hosts[3..6], &hosts[6]);
    let mut etcd = Etcd::on_hosts(etcd_hosts);
    let lease = format!("'{}s'", LEASE.as_secs());
    let runtime = member_host.run(|| Runtime::new().unwrap());
    let gateways = gateway_hosts.iter().map(Gateway::init_on).collect();
    let mut fleet = Fleet::of(
        gateways,
        &etcd.endpoints(),
        &[("cluster.lease", &lease), ("multicast.sets", "1")],
        runtime,
    );

    let stop = Arc::new(AtomicBool::new(false));
    let listening = listen_to_heads(
        member_host,
        fleet.gateways[0].multicast_port(),
        stop.clone(),
    );
    let mut stayers = Vec::new();
    for name in GROUPS {
        fleet.gateways[0].ctl(&format!("group create {name} --scheme {name}"));
        fleet.gateways[0].ctl(&format!("member add {name} alice bob"));
        stayers.extend(["alice", "bob"].map(|member| (name, fleet.member(name, member))));
    }
    let credentials: Vec<_> = (0..faults.len())
        .map(|number| fleet.gateways[0].credential(&format!("leaver-{number}")))
        .collect();
    let ledgers: Arc<[Mutex<Ledger>; 3]> = Arc::default();
    let churning = fleet
        .runtime
        .spawn(churn(fleet.clients.clone(), ledgers.clone(), stop.clone()));

    let (mut leavers, mut comebacks) = (Vec::new(), Vec::new());
    for (number, (&fault, credential)) in faults.iter().zip(&credentials).enumerate() {
        // One member in each group, so that the gateway that is hit owns one of them.
        let leaver = [format!("leaver-{number}")];
        let enrolled = GROUPS.map(|name| {
            insist(&fleet, 0, name, NOBODY, &leaver);
            fleet.enrol(credential, name).unwrap()
        });
        let (hit, leader) = (rng.random_range(0..3), etcd.leader());
        println!("{number}: {fault:?}, gateway {hit}, leader {leader}");
        let cut = |host: &Host, from: &[Host]| {
            from.iter()
                .filter(|other| other.ipv4() != host.ipv4())
                .for_each(|other| host.cut_from(other))
        };
        match fault {
            Fault::Kill => fleet.gateways[hit].kill(),
            Fault::Pause => fleet.gateways[hit].process().signal(Signal::STOP),
            Fault::CutFromEtcd => cut(&gateway_hosts[hit], etcd_hosts),
            Fault::Isolate => cut(&gateway_hosts[hit], &hosts),
            Fault::KillLeader => etcd.kill(leader),
            Fault::PauseLeader => etcd.signal(leader, Signal::STOP),
            Fault::IsolateLeader => cut(&etcd_hosts[leader], etcd_hosts),
        }
        let began = Instant::now();
        for (name, (member, events)) in GROUPS.into_iter().zip(enrolled) {
            let epoch = insist(&fleet, (hit + 1) % 3, name, &leaver, NOBODY);
            leavers.push((name, epoch, member, events));
            // A gateway that has lost the group still has the name on its roster.
            let (credential, mut at_once) = (read_credential(credential), Options::default());
            at_once.timeout = Duration::ZERO;
            comebacks.push(fleet.runtime.spawn(async move {
                probe::connect(&credential, name, &at_once, Faults::default())
                    .await
                    .is_ok()
            }));
        }
        thread::sleep(
            LEASE
                .mul_f64(rng.random_range(1.3..1.8))
                .saturating_sub(began.elapsed()),
        );
        match fault {
            Fault::Kill => fleet.gateways[hit].run(),
            Fault::Pause => fleet.gateways[hit].process().signal(Signal::CONT),
            Fault::KillLeader => etcd.run(leader),
            Fault::PauseLeader => etcd.signal(leader, Signal::CONT),
            Fault::CutFromEtcd | Fault::Isolate | Fault::IsolateLeader => {
                hosts.iter().for_each(Host::heal)
            }
        }
        // Otherwise the next fault meets a cluster that is still recovering.
        if rng.random() {
            fleet.settle();
        }
    }
    fleet.settle();
    stop.store(true, SeqCst);
    fleet.runtime.block_on(churning).unwrap();

    // What is checked is what etcd holds.
    fleet.gateways.iter_mut().for_each(Gateway::kill);
    fleet.gateways[0].run();
    let (mut acknowledged, mut failed) = (0, 0);
    for (name, ledger) in GROUPS.iter().zip(ledgers.iter()) {
        let ledger = ledger.lock().unwrap();
        let listed: HashSet<_> = wait_for("the members", || {
            fleet
                .runtime
                .block_on(fleet.clients[0].members(&group(name)))
                .ok()
        })
        .into_iter()
        .collect();
        assert!(!ledger.members.is_empty() && !ledger.evicted.is_empty());
        assert_eq!(
            ledger.members.iter().find(|name| !listed.contains(*name)),
            None,
            "an addition was lost"
        );
        let mut evicted = ledger
            .evicted
            .iter()
            .chain(listed.iter().filter(|name| name.starts_with("leaver")));
        assert_eq!(
            evicted.find(|name| listed.contains(*name)),
            None,
            "an eviction was lost"
        );
        (acknowledged, failed) = (acknowledged + ledger.acknowledged, failed + ledger.failed);
    }
    let mut fingerprints = HashMap::new();
    let mut agree = |name, events: &mut Events| {
        let keys = std::iter::from_fn(|| events.try_next()).filter_map(|event| {
            if let Event::Key(key) = event {
                Some(key)
            } else {
                None
            }
        });
        let agreed = keys.inspect(|key| {
            assert_eq!(
                *fingerprints
                    .entry((name, key.epoch()))
                    .or_insert(key.fingerprint()),
                key.fingerprint()
            )
        });
        agreed.map(|key| key.epoch()).max().unwrap()
    };
    for (name, (member, events)) in &mut stayers {
        wait_in_step(member, &fleet.gateways[0], name);
        agree(*name, events);
    }
    for (name, evicted_at, member, events) in &mut leavers {
        wait_until("an evicted member to drop its key", || {
            member.key().is_err()
        });
        assert!(
            agree(*name, events) < *evicted_at,
            "an evicted member got a key"
        );
    }
    assert!(
        !comebacks
            .into_iter()
            .any(|enrolled| fleet.runtime.block_on(enrolled).unwrap()),
        "an evicted member enrolled"
    );
    let (epochs, copies) = listening.join().expect("no two epochs carry one number");
    assert!(epochs > 10 * faults.len() && copies > epochs);
    println!(
        "{} faults: {acknowledged} calls acknowledged, {failed} failed, {epochs} epochs heard, {} members evicted",
        faults.len(),
        leavers.len()
    );
}

/// Makes a change until it is acknowledged, and returns its epoch.
fn insist(
    fleet: &Fleet,
    through: usize,
    name: &str,
    evict: &[impl AsRef<str>],
    add: &[impl AsRef<str>],
) -> u64 {
    wait_for("a change to be taken", || {
        fleet
            .runtime
            .block_on(fleet.clients[through].change(&group(name), evict, add))
            .ok()
    })
    .epoch
}

/// Calls all gateways at a steady pace, whether or not they answer.
async fn churn(clients: Vec<Client>, ledgers: Arc<[Mutex<Ledger>; 3]>, stop: Arc<AtomicBool>) {
    let mut calls = JoinSet::new();
    for call in (0usize..).take_while(|_| !stop.load(SeqCst)) {
        tokio::time::sleep(CALL_EVERY).await;
        while calls.try_join_next().is_some() {}
        if calls.len() == CALLS_AT_ONCE {
            continue;
        }
        let (client, ledgers, at) = (
            clients[rand::random_range(0..3)].clone(),
            ledgers.clone(),
            call % 3,
        );
        calls.spawn(async move {
            let add = [0, 1].map(|number| format!("m{call}-{number}"));
            let evict = Vec::from_iter(ledgers[at].lock().unwrap().members.pop());
            let changed = client.change(&group(GROUPS[at]), &evict, &add).await;
            let mut ledger = ledgers[at].lock().unwrap();
            if changed.is_ok() {
                ledger.members.extend(add);
                ledger.evicted.extend(evict);
                ledger.acknowledged += 1;
            } else {
                ledger.failed += 1;
            }
        });
    }
    calls.join_all().await;
}

/// Checks that all heads of one group and number are the same bytes, which cover the whole epoch.
/// Returns the number of epochs and of heads.
fn listen_to_heads(host: &Host, port: u16, stop: Arc<AtomicBool>) -> JoinHandle<(usize, usize)> {
    let address = Ipv4Addr::new(239, 192, 0, 0).into();
    let mut receiver =
        host.run(|| Receiver::open(Host::INTERFACE, &[address], port, Some(4 << 20)).unwrap());
    thread::spawn(move || {
        let (mut heads, mut copies) = (HashMap::new(), 0);
        while !stop.load(SeqCst) {
            receiver.wait(Duration::from_millis(100)).unwrap();
            let _ = receiver.receive(|datagram| {
                if let Ok(Prefix {
                    kind: Kind::Head,
                    group,
                    epoch,
                }) = Prefix::parse(datagram)
                {
                    assert!(
                        *heads
                            .entry((group, epoch))
                            .or_insert_with(|| datagram.to_vec())
                            == datagram,
                        "epoch {epoch} of {group}"
                    );
                    copies += 1;
                }
            });
        }
        (heads.len(), copies)
    })
}
