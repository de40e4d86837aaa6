//! A model check of the real member machine, on what the real coordinator sends.
//!
//! In each of the first seconds of a membership, any disturbance may begin. The search tries every
//! choice of them up to a number, and follows each run until the member has had time to recover.
//!
//! `REKEYD_CHECK_DISTURBANCES` and `REKEYD_CHECK_SECONDS` raise the bounds, and
//! `REKEYD_CHECK_SCHEME` picks the scheme.

mod bounds;
mod disturbance;
mod gateway;
mod run;

use std::collections::HashMap;
use std::str::FromStr;

use rekey_keytree::Scheme;
use rekey_member::machine::Flaw;
use stateright::{Checker, HasDiscoveries, Model, Property};

use disturbance::{Delivery, Disturbance, GatewayEvent, span};
use gateway::Recorder;
use run::{NOTICE_PERIOD, OBSERVATION, RECOVERY, Run, Seen};

const EARLIER_KEY: &str = "no earlier epoch's key";
const KEY_PAST_ITS_BOUND: &str = "no key past its bound";

struct MemberModel {
    /// The most in one run.
    disturbances: usize,
    /// They begin within this many.
    seconds: u32,
    flaw: Option<Flaw>,
    recorder: Recorder,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Begin(Disturbance),
    PassSecond,
}

impl MemberModel {
    fn new(scheme: Scheme, disturbances: usize, seconds: u32, flaw: Option<Flaw>) -> Self {
        let ends = disturbance::ALL.map(|disturbance| span((seconds, disturbance)).end);
        let longest = ends.into_iter().fold(0, u32::max) + RECOVERY + NOTICE_PERIOD + OBSERVATION;
        Self {
            disturbances,
            seconds,
            flaw,
            recorder: Recorder::new(scheme, longest),
        }
    }

    /// The run that shows each property that was discovered.
    fn check(self, until: HasDiscoveries) -> HashMap<&'static str, Run> {
        let (disturbances, seconds) = (self.disturbances, self.seconds);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let checker = self.checker().threads(cores).finish_when(until);
        let checker = checker.spawn_bfs().join();
        let states = checker.unique_state_count();
        println!("{states} states, with up to {disturbances} disturbances in {seconds} seconds");
        let paths = checker.discoveries().into_iter();
        paths
            .map(|(name, path)| (name, path.last_state().clone()))
            .collect()
    }
}

impl Model for MemberModel {
    type State = Run;
    type Action = Action;

    fn init_states(&self) -> Vec<Run> {
        vec![Run::new(self.recorder.recording(Vec::new()), self.flaw)]
    }

    fn actions(&self, run: &Run, actions: &mut Vec<Action>) {
        if run.second < self.seconds && run.script.len() < self.disturbances {
            // Those of one second are taken in one order.
            let is_next = |&next: &_| run.script.last() < Some(&(run.second, next));
            actions.extend(
                disturbance::ALL
                    .into_iter()
                    .filter(is_next)
                    .map(Action::Begin),
            );
        }
        if run.second < self.seconds.max(run.recovered_by() + OBSERVATION) {
            actions.push(Action::PassSecond);
        }
    }

    fn next_state(&self, run: &Run, action: Action) -> Option<Run> {
        let mut run = run.clone();
        match action {
            Action::PassSecond => run.pass_second(),
            Action::Begin(disturbance) => {
                run.script.push((run.second, disturbance));
                let events = run.script.iter().filter_map(|timed| match *timed {
                    (second, Disturbance::Gateway(event)) => Some((second, event)),
                    _ => None,
                });
                run.recording = self.recorder.recording(events.collect());
            }
        }
        Some(run)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        macro_rules! never {
            ($name:expr, $what:ident) => {
                Property::always($name, |_, run: &Run| !run.seen.contains(&Seen::$what))
            };
        }
        macro_rules! sometimes {
            ($name:expr, $what:ident) => {
                Property::sometimes($name, |_, run: &Run| run.seen.contains(&Seen::$what))
            };
        }
        vec![
            never!(EARLIER_KEY, EarlierKey),
            never!("no key that the gateway never made", KeyNeverMade),
            never!("no key of an epoch without the member", KeyFromOutside),
            never!(KEY_PAST_ITS_BOUND, KeyPastItsBound),
            never!("in step and quiet once all behaves", NoRecovery),
            sometimes!("a catch-up", CatchUp),
            sometimes!("a second enrolment", Reenrolment),
            sometimes!("an expiry", Expiry),
            sometimes!("an eviction", Eviction),
            sometimes!("a recovery", Recovery),
        ]
    }
}

fn setting<T: FromStr>(name: &str, default: T) -> T {
    let parse = |text: String| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not valid"))
    };
    std::env::var(name).map_or(default, parse)
}

#[test]
fn the_member_keeps_its_promises() {
    let model = MemberModel::new(
        setting("REKEYD_CHECK_SCHEME", Scheme::Lkh),
        setting("REKEYD_CHECK_DISTURBANCES", 2),
        setting("REKEYD_CHECK_SECONDS", 3),
        None,
    );
    let (properties, found) = (model.properties(), model.check(HasDiscoveries::AnyFailures));
    for Property {
        name, expectation, ..
    } in properties
    {
        match (expectation, found.get(name)) {
            (stateright::Expectation::Always, Some(run)) => panic!("broken: {name}\n{run}"),
            (stateright::Expectation::Sometimes, None) => panic!("no run has {name}"),
            _ => {}
        }
    }
}

/// The disturbances that break `property` once a fix is taken out.
fn found_with(flaw: Flaw, property: &'static str) -> Vec<Disturbance> {
    let model = MemberModel::new(Scheme::Lkh, 2, 1, Some(flaw));
    let run = &model.check(HasDiscoveries::AnyOf([property].into()))[property];
    println!("{run}");
    run.script.iter().map(|timed| timed.1).collect()
}

#[test]
fn without_its_fix_a_slow_welcome_takes_the_member_back_an_epoch() {
    let found = found_with(Flaw::AnyWelcomeStartsOver, EARLIER_KEY);
    assert!(found.contains(&Disturbance::Gateway(GatewayEvent::IsRestored)));
}

#[test]
fn without_its_fix_an_old_heartbeat_keeps_a_key_past_its_bound() {
    let found = found_with(Flaw::AnyHeartbeatSetsTheClock, KEY_PAST_ITS_BOUND);
    let is_late = |found: &_| matches!(found, Disturbance::Multicast(Delivery::Late(_), _));
    assert!(found.iter().any(is_late));
}
