//! Strikes a gateway and twenty members with faults at random, under churn and traffic.
//!
//! A round is up to a dozen overlapping faults, each at another machine. `REKEYD_SOAK_FAULTS` is
//! their number in all, and `REKEYD_SOAK_SEED` decides which strike where, when and for how long.

mod faults;
mod members;
mod record;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rekey_testbed::{Clocks, Gateway, Host, Need, Network, PATIENCE, program, require};
use rekey_wire::sealed::Header;

use self::faults::{Fault, Machine, Reach};
use self::members::{MEMBERS, Member};
use self::record::{Record, TIMES};
use super::old_keys::{back_up, restore_and_run};
use super::tap::{DATA, ONE_SET, Tap, repeat_late};
use super::{can_make_networks, number};
use crate::site::{GROUP, Site};

const FAULTS_PER_ROUND: usize = 12;
const LINE_INTERVAL: Duration = Duration::from_millis(200);
const CHURN_INTERVAL: Duration = Duration::from_millis(300);
const DELAY: Duration = Duration::from_secs(2);
/// The gateway's place, after the members'.
const GATEWAY: usize = MEMBERS;

/// What the test shares with its threads.
#[derive(Default)]
struct Shared {
    record: Mutex<Record>,
    /// How many members are to hear multicast late.
    delayed: AtomicUsize,
    done: AtomicBool,
}

struct Soak<'a> {
    members: Vec<Member<'a>>,
    site: Site<'a>,
    host: &'a Host,
    clocks: Clocks,
    copy: Gateway<'a>,
    backup: PathBuf,
    shared: &'a Shared,
    /// What pipes put in their lines. It rises once a round's faults have ended.
    round: u64,
    exchanged_at: Instant,
}

#[test]
fn programs_outlast_random_faults_within_their_bounds() {
    if !can_make_networks() || !require(Need::Program("cc")) {
        return;
    }
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (faults, seed) = (
        setting("REKEYD_SOAK_FAULTS", 24),
        setting("REKEYD_SOAK_SEED", 3),
    );
    println!("REKEYD_SOAK_SEED={seed}");

    let network = Network::new();
    let [host, bystander, spare] = [(); 3].map(|()| network.host());
    let hosts = [(); MEMBERS].map(|()| network.host().snooped());
    host.set_offload(false);
    let mut site = Site::on_host(&host, host.ipv4(), &[ONE_SET, TIMES].join("\n"));
    let (clocks, gateway) = (Clocks::new(), site.gateway());
    gateway.run_as(clocks.govern(gateway.command("rekeyd").arg("run")));
    let names: Vec<_> = (0..MEMBERS).map(members::name).collect();
    gateway.ctl(&format!("member add {GROUP} {}", names.join(" ")));
    // Its key times stay the defaults, so a member that took them up would break its bound.
    let copy = Gateway::init_on(&spare)
        .like(gateway)
        .with("multicast.sets", "1");
    let (config, shared) = (gateway.config(), Shared::default());

    thread::scope(|scope| {
        let members = hosts.iter().enumerate();
        let mut soak = Soak {
            members: members
                .map(|(place, host)| Member::start(&site, host, place))
                .collect(),
            backup: back_up(&site),
            site,
            host: &host,
            clocks,
            copy,
            shared: &shared,
            round: 0,
            exchanged_at: Instant::now(),
        };
        scope.spawn(|| churn(&config, seed as u64, &shared));
        scope.spawn(|| note_sealed(&bystander, &shared));
        let repeats = || (!shared.done.load(Relaxed)).then(|| shared.delayed.load(Relaxed) > 0);
        let bystander = &bystander;
        scope.spawn(move || repeat_late(bystander, DELAY, repeats));
        soak.run(faults, &mut StdRng::seed_from_u64(seed as u64));
    });
}

impl Soak<'_> {
    fn run(&mut self, faults: usize, rng: &mut StdRng) {
        // Each kind comes once before any comes again.
        let deal = |_| {
            let mut kinds = Fault::ALL;
            kinds.shuffle(rng);
            kinds
        };
        let decks = 0..faults.div_ceil(Fault::ALL.len());
        let faults: Vec<_> = decks.flat_map(deal).take(faults).collect();
        let (mut longest, mut sealed, mut recoveries) = (BTreeMap::new(), 0, Vec::new());
        self.recover();
        self.shared.record.lock().unwrap().sealed.clear();
        for faults in faults.chunks(FAULTS_PER_ROUND) {
            recoveries.push(self.strike(faults, rng));
            sealed += self.shared.record.lock().unwrap().check(&mut longest);
        }
        recoveries.sort();
        println!(
            "{} faults, {} epochs, {sealed} sealed datagrams; longest use of a replaced key: \
             {longest:.2?}; recovery from a round: median {:.2?}, longest {:.2?}",
            faults.len(),
            self.shared.record.lock().unwrap().epoch(),
            recoveries[recoveries.len() / 2],
            recoveries[recoveries.len() - 1],
        );
        assert!(sealed > faults.len());
        assert!(longest.contains_key(&Reach::GetsEveryEpoch));
    }

    /// One round. Gives the time from the end of its last fault until all had recovered.
    fn strike(&mut self, faults: &[Fault], rng: &mut StdRng) -> Duration {
        let mut places: Vec<_> = (0..MEMBERS).collect();
        places.shuffle(rng);
        // A fault there loosens everyone's bound, so most rounds leave the gateway alone.
        if self.round % 3 == 2
            && let Some(first) = faults.iter().position(|fault| fault.befalls_gateway())
        {
            places[first] = GATEWAY;
        }
        let longest_ms = if rng.random_ratio(1, 4) { 7000 } else { 2500 };
        let struck: Vec<_> = faults.iter().copied().zip(places).collect();
        println!("round {}: {struck:?}", self.round);
        let mut steps = Vec::new();
        for &(fault, place) in &struck {
            let start_ms = rng.random_range(0..500);
            steps.push((start_ms, false, fault, place));
            steps.push((
                start_ms + rng.random_range(50..longest_ms),
                true,
                fault,
                place,
            ));
        }
        steps.sort();

        let began = Instant::now();
        for (ms, ends, fault, place) in steps {
            self.wait_until(|_| began.elapsed() >= Duration::from_millis(ms));
            self.apply(fault, place, ends);
        }
        let ended = Instant::now();
        self.recover();
        let mut record = self.shared.record.lock().unwrap();
        for (fault, place) in struck {
            let host = self
                .members
                .get(place)
                .map(|member| member.host.ipv4().into());
            let reach = fault.reach(place == GATEWAY);
            record.troubles.push((began..Instant::now(), host, reach));
        }
        ended.elapsed()
    }

    fn apply(&mut self, fault: Fault, place: usize, ends: bool) {
        let machine = match self.members.get_mut(place) {
            Some(member) => member.machine(),
            None => Machine {
                host: self.host,
                clocks: &self.clocks,
                process: self.site.gateway().process(),
            },
        };
        match (fault, ends) {
            (Fault::RestoredCopy, false) => {
                self.copy.kill();
                restore_and_run(&mut self.copy, &self.backup);
            }
            (Fault::RestoredCopy, true) => self.copy.kill(),
            (Fault::Delayed, false) => _ = self.shared.delayed.fetch_add(1, Relaxed),
            (Fault::Delayed, true) => _ = self.shared.delayed.fetch_sub(1, Relaxed),
            (Fault::Pause | Fault::Suspension, false) => {
                let stop = (Instant::now(), machine.host.ipv4().into());
                self.shared.record.lock().unwrap().stops.push(stop);
            }
            _ => {}
        }
        match ends {
            false => fault.strike(machine, self.host),
            true => fault.end(machine),
        }
    }

    fn recover(&mut self) {
        self.round += 1;
        let (epoch, began) = (self.shared.record.lock().unwrap().epoch(), Instant::now());
        self.wait_until(|soak| {
            let lags = |&place: &usize| !soak.members[place].has_recovered(soak.round, epoch);
            let lagging: Vec<_> = (0..MEMBERS).filter(lags).collect();
            assert!(
                began.elapsed() < PATIENCE,
                "members {lagging:?} do not recover"
            );
            lagging.is_empty()
        });
    }

    /// Keeps the traffic going meanwhile.
    fn wait_until(&mut self, condition: impl Fn(&Self) -> bool) {
        loop {
            if self.exchanged_at.elapsed() >= LINE_INTERVAL {
                self.exchanged_at = Instant::now();
                assert_eq!(self.site.gateway().process().exit_status(), None);
                for member in &mut self.members {
                    member.exchange(self.round);
                }
            }
            if condition(self) {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Soak<'_> {
    fn drop(&mut self) {
        self.shared.done.store(true, Relaxed);
    }
}

/// Adds and evicts other names by turns: one, or enough for an epoch of several packets.
fn churn(config: &Path, seed: u64, shared: &Shared) {
    let mut rng = StdRng::seed_from_u64(seed);
    for turn in 0.. {
        let count = if rng.random_ratio(1, 4) { 60 } else { 1 };
        for verb in ["add", "evict"] {
            let mut rekeyctl = Command::new(program("rekeyctl"));
            rekeyctl.env("REKEYD_CONFIG", config);
            rekeyctl.args(["--json", "member", verb, GROUP]);
            let names = (0..count).map(|number| format!("extra-{turn}-{number}"));
            let output = rekeyctl.args(names).output().unwrap();
            if shared.done.load(Relaxed) {
                return;
            }
            assert!(output.status.success(), "{output:?}");
            let epoch = number(str::from_utf8(&output.stdout).unwrap(), "epoch");
            shared
                .record
                .lock()
                .unwrap()
                .epochs
                .insert(epoch, Instant::now());
            thread::sleep(CHURN_INTERVAL);
        }
    }
}

fn note_sealed(bystander: &Host, shared: &Shared) {
    let tap = Tap::open(bystander, DATA);
    while !shared.done.load(Relaxed) {
        if let Some((datagram, sender)) = tap.next() {
            let sealed = (
                Instant::now(),
                sender,
                Header::parse(&datagram).unwrap().epoch.0,
            );
            shared.record.lock().unwrap().sealed.push(sealed);
        }
    }
}
