//! A seeded simulation of the real coordinator, jobs and member machines, over a network that
//! loses, repeats, reorders and forges, and a store that fails or crashes at any step.
//!
//! `REKEYD_SIM_SEEDS=N` runs seeds 0 to N - 1, and `REKEYD_SIM_SEED=N` replays one.

pub mod disk;
mod enrolments;
mod gateway;
mod history;
mod knowledge;
mod members;
mod model_check;
mod operator;
mod promises;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::catch_unwind;

use world::World;

const QUICK_SEEDS: u64 = 24;

/// What the simulation checks. The first four are the design's invariants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    /// An epoch's key is known to its members alone, even if all others pool what they hold.
    Secrecy,
    /// A member changes no state on unsigned bytes, or on an epoch that it has passed.
    Authenticity,
    /// No key and nonce pair is used for two plaintexts.
    UniqueNonces,
    /// An epoch is durable before any key of it leaves, and before a caller hears of it.
    Durability,
    /// What a caller was told stays true until another call changes it.
    Promises,
    /// Once the faults end, every member gets the current key.
    Liveness,
}

#[derive(Debug)]
struct Violation {
    rule: Rule,
    what: String,
}

type Checked<T = ()> = Result<T, Violation>;

impl Rule {
    fn broken(self, what: impl ToString) -> Violation {
        Violation {
            rule: self,
            what: what.to_string(),
        }
    }

    fn check(self, holds: bool, what: impl FnOnce() -> String) -> Checked {
        if holds {
            Ok(())
        } else {
            Err(self.broken(what()))
        }
    }
}

/// A defect put in on purpose, to show that a check can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    /// Every epoch gets the same seed.
    StuckRandomness,
    /// The forger has the gateway's signing key.
    StolenSigningKey,
    /// The store answers before it has written.
    EarlyAnswer,
    /// Evictions are taken out of calls on their way to the engine.
    DroppedEvictions,
    /// A restore copies the backup as it is.
    PlainRestore,
    /// Members get nothing by unicast once they have enrolled.
    NoRecovery,
    /// A group is created without the options that were asked for.
    IgnoredOptions,
}

/// How often each thing worth testing has happened.
#[derive(Default, Debug, PartialEq, Eq)]
struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn count(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }
}

fn seeds() -> Range<u64> {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().expect(name))
    };
    match number("REKEYD_SIM_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("REKEYD_SIM_SEEDS").unwrap_or(QUICK_SEEDS),
    }
}

#[test]
fn invariants_hold_through_loss_failures_crashes_and_restores() {
    let mut total = Tally::default();
    for seed in seeds() {
        match catch_unwind(|| World::new(seed, None).run()) {
            Ok(Ok(tally)) => tally
                .0
                .into_iter()
                .for_each(|(what, count)| *total.0.entry(what).or_default() += count),
            Ok(Err(Violation { rule, what })) => panic!("REKEYD_SIM_SEED={seed}: {rule:?}: {what}"),
            Err(_) => panic!("REKEYD_SIM_SEED={seed}: the panic above"),
        }
    }
    println!("{total:#?}");
    let expected = [
        "lkh",
        "oft",
        "lkh-chain",
        "stripe job",
        "packet on a lane",
        "snapshot of several pieces",
        "crash within a snapshot",
        "write failed",
        "write failed after taking effect",
        "clean stop",
        "restore",
        "revocation",
        "deletion",
        "key by multicast",
        "key by catch-up",
        "resumed",
        "new individual key",
        "member evicted",
        "member left",
        "joined by itself",
        "forgery",
        "replay",
        "coalition",
    ];
    for what in expected
        .iter()
        .filter(|_| seeds().count() as u64 >= QUICK_SEEDS)
    {
        assert!(total.0.contains_key(what), "no seed led to: {what}");
    }
}

#[test]
fn a_seed_replays() {
    let [first, second] = [(); 2].map(|()| World::new(1, None).run().unwrap());
    assert_eq!(first, second);
}

#[test]
fn every_check_can_fail() {
    for (flaw, rule) in [
        (Flaw::StuckRandomness, Rule::Secrecy),
        (Flaw::StuckRandomness, Rule::UniqueNonces),
        (Flaw::StolenSigningKey, Rule::Authenticity),
        (Flaw::EarlyAnswer, Rule::Durability),
        (Flaw::DroppedEvictions, Rule::Promises),
        (Flaw::PlainRestore, Rule::Secrecy),
        (Flaw::IgnoredOptions, Rule::Secrecy),
        (Flaw::IgnoredOptions, Rule::Durability),
        (Flaw::NoRecovery, Rule::Liveness),
    ] {
        let caught = |seed| {
            World::new(seed, Some(flaw))
                .run()
                .is_err_and(|found| found.rule == rule)
        };
        assert!(
            (0..QUICK_SEEDS).any(caught),
            "{flaw:?} never broke {rule:?}"
        );
    }
}
