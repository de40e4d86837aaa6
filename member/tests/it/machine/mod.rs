//! The state machine against a real key tree and packer, over a simulated network and clock.

mod bad_input;
mod eviction;
mod fallbacks;
mod following;
#[path = "../../../../fuzz/checks/machine.rs"]
mod fuzz_checks;
mod held_back;
#[path = "../../../../wire/tests/it/model.rs"]
mod model;
mod notices;
mod period;
mod recovery;
#[path = "../../../../fuzz/checks/seeds.rs"]
mod seeds;
mod stale;
mod world;

#[test]
fn fuzz_seeds_break_nothing() {
    seeds::replay("machine", fuzz_checks::machine);
}
