//! Killing and restarting the real gateway, with members running.
//!
//! `REKEYD_KILLS=200` runs the long form.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;
use std::{env, fs, thread};

use rand::Rng;
use rekey_member::Via;
use rekey_testbed::{Gateway, Process, wait_until};
use rekeyd::admin::{Client, ClientError};

use crate::probes::{Probe, client, group_name, listed, runtime};
use crate::store::files;
use crate::tap::Tap;

/// Each group's scheme, which names it too, its size, and the members that one call replaces.
/// The first has more than one unit, so its snapshots are written in pieces.
const GROUPS: [(&str, usize, usize); 3] = [
    ("lkh", 33_000, 1000),
    ("oft", 200, 20),
    ("lkh-chain", 200, 20),
];
/// How many evicted probes go on trying their keys at a time.
const LURKERS: usize = 6;

/// One caller's view of one group. It makes one call at a time, so at most one is in doubt.
struct Churn {
    group: &'static str,
    per_call: usize,
    /// Those that are replaced at random, and the probes.
    crowd: Vec<String>,
    probes: BTreeSet<String>,
    names_made: usize,
    /// A probe to evict with some call soon.
    victim: Option<String>,
    /// The probe that was evicted last, and the epoch that did it.
    evicted: Option<(String, u64)>,
    acknowledged_epoch: u64,
    acknowledged_calls: usize,
}

/// The last names of the crowd are replaced.
struct Call {
    evict: Vec<String>,
    add: Vec<String>,
    victim: Option<String>,
}

impl Churn {
    fn new((group, size, per_call): (&'static str, usize, usize)) -> Self {
        Self {
            group,
            per_call,
            crowd: (0..size).map(|number| format!("n{number}")).collect(),
            probes: BTreeSet::new(),
            names_made: size,
            victim: None,
            evicted: None,
            acknowledged_epoch: 0,
            acknowledged_calls: 0,
        }
    }

    /// Returns the call that got no answer.
    async fn until_killed(mut self, client: Client) -> (Self, Call) {
        loop {
            let call = self.next_call();
            match client
                .change(&group_name(self.group), &call.evict, &call.add)
                .await
            {
                Ok(changed) => self.took(call, changed.epoch),
                Err(ClientError::Connection(_)) => return (self, call),
                Err(refusal) => panic!("{refusal}"),
            }
            self.acknowledged_calls += 1;
        }
    }

    fn next_call(&mut self) -> Call {
        let (mut random, kept) = (rand::rng(), self.crowd.len() - self.per_call);
        for at in (kept..self.crowd.len()).rev() {
            self.crowd.swap(at, random.random_range(0..=at));
        }
        let victim = self.victim.clone().filter(|_| random.random_ratio(1, 3));
        let evict = self.crowd[kept..].iter().chain(&victim).cloned().collect();
        let add = (self.names_made..)
            .take(self.per_call)
            .map(|number| format!("n{number}"))
            .collect();
        self.names_made += self.per_call;
        Call { evict, add, victim }
    }

    fn took(&mut self, call: Call, epoch: u64) {
        assert!(epoch > self.acknowledged_epoch, "epoch {epoch} came twice");
        self.acknowledged_epoch = epoch;
        self.crowd
            .splice(self.crowd.len() - self.per_call.., call.add);
        if let Some(victim) = call.victim {
            self.probes.remove(&victim);
            (self.victim, self.evicted) = (None, Some((victim, epoch)));
        }
    }

    /// After a restart the group holds every acknowledged call, and all or none of the last one.
    fn check(&mut self, gateway: &Gateway, in_doubt: Call) {
        let members = listed(gateway, self.group);
        if members.contains(&in_doubt.add[0]) {
            self.took(in_doubt, self.acknowledged_epoch + 1);
        }
        assert_eq!(
            members.len(),
            self.crowd.len() + self.probes.len(),
            "{}",
            self.group
        );
        let lost = self
            .crowd
            .iter()
            .chain(&self.probes)
            .find(|name| !members.contains(*name));
        assert_eq!(lost, None, "{}", self.group);
        assert_eq!(
            gateway.json(&format!("group show {}", self.group))["epoch"],
            self.acknowledged_epoch
        );
    }

    fn add_probe(&mut self, gateway: &Gateway, name: &str) {
        gateway.ctl(&format!("member add {} {name}", self.group));
        self.acknowledged_epoch += 1;
        self.probes.insert(name.into());
    }
}

fn assert_shut_out((probe, evicted_at): &mut (Probe, u64)) {
    let last = probe.keys().iter().map(|key| key.epoch()).max().unwrap();
    assert!(
        last < *evicted_at,
        "{} got epoch {last}, and left at {evicted_at}",
        probe.name
    );
}

#[test]
fn kills_under_churn_lose_nothing_and_leak_nothing() {
    let kills = env::var("REKEYD_KILLS").map_or(5, |text| text.parse().expect("REKEYD_KILLS"));
    let (runtime, mut random) = (runtime(), rand::rng());
    let mut gateway = Gateway::init().with("keys.heartbeat", "'200ms'");
    let tap = Tap::open(&gateway);
    gateway.run();
    let (mut churns, mut steady) = (Vec::from(GROUPS.map(Churn::new)), Vec::new());
    for churn in &mut churns {
        gateway.ctl(&format!("group create {0} --scheme {0}", churn.group));
        let (client, name) = (client(&gateway), group_name(churn.group));
        churn.acknowledged_epoch = runtime
            .block_on(client.change(&name, &[""; 0], &churn.crowd))
            .unwrap()
            .epoch;
        churn.add_probe(&gateway, "steady");
        steady.push(Probe::enrol(&runtime, &gateway, churn.group, "steady"));
    }

    let (mut victims, mut lurkers) = (Vec::new(), VecDeque::new());
    let (mut evictions, mut snapshots) = (0, 0.0);
    for kill in 0..kills {
        let churn = &mut churns[kill % GROUPS.len()];
        if churn.victim.is_none() {
            let name = format!("victim-{kill}");
            churn.add_probe(&gateway, &name);
            victims.push(Probe::enrol(&runtime, &gateway, churn.group, &name));
            churn.victim = Some(name);
        }
        let epochs = gateway.metric("rekeyd_epochs_total");
        let running: Vec<_> = churns
            .drain(..)
            .map(|churn| runtime.spawn(churn.until_killed(client(&gateway))))
            .collect();
        gateway.wait_for_metric(
            "rekeyd_epochs_total",
            epochs + f64::from(random.random_range(10..40)),
        );
        snapshots += gateway.metric("rekeyd_snapshots_total");
        thread::sleep(Duration::from_micros(random.random_range(0..30_000)));
        gateway.kill();
        let stopped: Vec<_> = running
            .into_iter()
            .map(|task| runtime.block_on(task).unwrap())
            .collect();

        if kill % 4 == 3 {
            let _killed_while_starting = Process::spawn(gateway.command("rekeyd").arg("run"));
            thread::sleep(Duration::from_millis(random.random_range(0..200)));
        }
        gateway.run();
        for (mut churn, in_doubt) in stopped {
            churn.check(&gateway, in_doubt);
            if let Some((name, epoch)) = churn.evicted.take() {
                lurkers.extend(
                    victims
                        .extract_if(.., |probe| probe.name == name)
                        .map(|probe| (probe, epoch)),
                );
                evictions += 1;
            }
            churns.push(churn);
        }
        lurkers.iter_mut().for_each(assert_shut_out);
        lurkers.drain(..lurkers.len().saturating_sub(LURKERS));
        // Their queues of events are bounded.
        steady
            .iter_mut()
            .for_each(|probe| assert!(!probe.has_ended()));
    }

    for probe in steady.iter_mut().chain(&mut victims) {
        probe.wait_in_step(&gateway);
    }
    lurkers.iter_mut().for_each(assert_shut_out);
    let (epochs, calls) = (
        tap.close(),
        churns
            .iter()
            .map(|churn| churn.acknowledged_calls)
            .sum::<usize>(),
    );
    println!(
        "{kills} kills, {calls} calls, {epochs} epochs seen, {snapshots} snapshots, {evictions} probes evicted"
    );
    assert!(epochs >= kills && calls > 0);
}

#[test]
fn members_follow_a_restart_with_no_new_enrolment() {
    // However slow the restart, no member gives up on the gateway meanwhile.
    let (runtime, mut gateway) = (
        runtime(),
        Gateway::init().with("keys.heartbeat", "'60s'").started(),
    );
    gateway.ctl("group create feed");
    gateway.ctl("member add feed ann bob cy");
    let [mut ann, mut bob] =
        ["ann", "bob"].map(|name| Probe::enrol(&runtime, &gateway, "feed", name));
    for (clean, change) in [
        (true, "member evict feed cy"),
        (false, "member evict feed bob"),
    ] {
        let before = ann.wait_in_step(&gateway);
        assert!(!clean || gateway.stop().success());
        gateway.run();
        assert_eq!(ann.wait_in_step(&gateway).epoch(), before.epoch());
        gateway.ctl(change);
        let after = ann.wait_in_step(&gateway);
        assert_eq!(
            (after.epoch(), after.via()),
            (before.epoch() + 1, Via::Multicast)
        );
    }
    wait_until("bob to hear of his eviction", || bob.has_ended());
    assert_eq!(ann.member.counters().reenrolments, 0);
}

#[test]
fn refused_start_says_why_and_changes_no_file() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create feed");
    let state = gateway.folder().join("state");
    let refused = |gateway: &Gateway, cause: &str| {
        let before = files(&state);
        let mut start = Process::spawn(gateway.command("rekeyd").arg("run"));
        assert!(matches!(start.wait().code(), Some(1 | 2)));
        let said = start.stderr.rest().join("\n");
        assert!(said.contains(cause) && !said.contains("panicked"), "{said}");
        assert!(files(&state) == before);
    };
    refused(&gateway, "in use by another rekeyd");
    gateway.kill();

    let (data, key) = (
        state.join("store.redb"),
        gateway.folder().join("master.key"),
    );
    let whole = fs::read(&data).unwrap();
    let scrambled: Vec<_> = whole
        .iter()
        .enumerate()
        .map(|(at, byte)| byte ^ u8::from(at >= 4096))
        .collect();
    for (path, bytes, cause) in [
        (&data, &[][..], "is damaged"),
        (&data, &whole[..8192], "is damaged"),
        (&data, &scrambled, "is damaged"),
        (&key, &[b'a'; 64], "wrong master key"),
    ] {
        let good = fs::read(path).unwrap();
        fs::write(path, bytes).unwrap();
        refused(&gateway, cause);
        fs::write(path, good).unwrap();
    }
    gateway.run();
    assert_eq!(gateway.json("group show feed")["members"], 0);
}
