//! An exhaustive search of how gateways come to own groups, commit epochs and lose them.
//!
//! The transactions, and what is concluded from their answers, are those of `storage::fence`. The
//! order of a gateway's steps is written anew in [`world`]. `docs/verification.md` has the bounds.

mod world;

use std::collections::HashSet;

use stateright::{Checker, HasDiscoveries, Model, Property};

use self::world::{Action, Bounds, Flaw, World};

const ONE_NUMBER: &str = "no two epochs get one number";
const KEPT: &str = "no acknowledged change is lost";
const ABSENT: &str = "a change that was reported absent never lands";

const SMALL: Bounds = Bounds {
    gateways: 2,
    claims: 1,
    commits: 2,
    faults: 1,
};

struct Cluster {
    bounds: Bounds,
    flaw: Option<Flaw>,
}

impl Model for Cluster {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        vec![World::new(self.bounds)]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        world.actions(actions);
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        let mut world = world.clone();
        world.take(action, self.flaw);
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_NUMBER, |_, world: &World| {
                let mut numbers = HashSet::new();
                world
                    .acknowledged
                    .iter()
                    .all(|change| numbers.insert((change.group, change.epoch)))
            }),
            Property::always(KEPT, |_, world: &World| {
                world
                    .acknowledged
                    .iter()
                    .all(|change| world.is_stored(change) && world.owner_has(change))
            }),
            Property::always(ABSENT, |_, world: &World| {
                !world.absent.iter().any(|change| world.is_stored(change))
            }),
            // These show that the bounds leave room for what matters.
            Property::sometimes("two owners commit to one group", |_, world: &World| {
                let all = || world.acknowledged.iter();
                all().any(|a| all().any(|b| a.group == b.group && a.gateway != b.gateway))
            }),
            Property::sometimes("a mark shows that a copy landed", |_, world: &World| {
                world.reached.found_by_mark
            }),
            Property::sometimes(
                "a group goes on without one that was lost",
                |_, world: &World| world.reached.went_again,
            ),
            Property::sometimes("a stale read is made again", |_, world: &World| {
                world.reached.read_again
            }),
        ]
    }
}

/// `REKEYD_CLUSTER_BOUNDS` gives the gateways, claims, commits and faults, such as `2,2,3,3`.
#[test]
fn ownership_is_safe_in_every_order_of_events() {
    let bounds = std::env::var("REKEYD_CLUSTER_BOUNDS").map_or(SMALL, |text| {
        let numbers: Vec<u8> = text
            .split(',')
            .map(|number| number.parse().expect("a number"))
            .collect();
        let [gateways, claims, commits, faults] = numbers.try_into().expect("four numbers");
        Bounds {
            gateways,
            claims,
            commits,
            faults,
        }
    });
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let checker = Cluster { bounds, flaw: None }.checker().threads(threads);
    let checker = checker
        .finish_when(HasDiscoveries::AnyFailures)
        .spawn_dfs()
        .join();
    println!("{bounds:?}: {} states", checker.unique_state_count());
    for property in [ONE_NUMBER, KEPT, ABSENT] {
        checker.assert_no_discovery(property);
    }
    checker.assert_properties();
}

#[track_caller]
fn assert_found(flaw: Flaw, property: &'static str, most_steps: usize) {
    let checker = Cluster {
        bounds: SMALL,
        flaw: Some(flaw),
    }
    .checker();
    let checker = checker
        .finish_when(HasDiscoveries::AnyOf([property].into()))
        .spawn_bfs()
        .join();
    let trace = checker.assert_any_discovery(property).into_actions();
    println!("With {flaw:?}, \"{property}\" fails after:");
    trace.iter().for_each(|action| println!("  {action:?}"));
    assert!(trace.len() <= most_steps);
}

#[test]
fn without_the_fence_two_epochs_get_one_number() {
    assert_found(Flaw::NoFence, ONE_NUMBER, 5);
}

#[test]
fn trusting_a_stale_read_loses_an_acknowledged_change() {
    assert_found(Flaw::StaleReadTrusted, KEPT, 4);
}

#[test]
fn taking_silence_for_failure_lets_a_refused_change_land() {
    assert_found(Flaw::DoubtIgnored, ABSENT, 3);
}
