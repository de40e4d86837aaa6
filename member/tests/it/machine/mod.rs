//! The state machine against a real key tree and packer, over a simulated network and clock.

mod bad_input;
mod eviction;
mod following;
#[path = "../../../../wire/tests/it/model.rs"]
mod model;
mod recovery;
mod world;
