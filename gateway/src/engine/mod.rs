//! The engine: from calls that change members to packets on the wire.
//!
//! An epoch is named (its changes get slots), committed, built, and sent, in that order, and each
//! of these overlaps with the others for neighbouring epochs. The coordinator decides what happens
//! when, and does no I/O. The heavy parts are jobs, which carry the state they work on to a worker
//! and back, so nothing is shared and nothing is locked.

mod answers;
mod call;
mod changes;
mod clock;
mod coordinator;
mod group;
mod handle;
mod job;
mod metrics;
mod pending;
mod revoking;
mod settings;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod threads;
mod transmission;

pub use answers::{Applied, EngineError, GroupInfo, Outcome, Status, Totals};
pub use changes::{Changes, Names};
pub use handle::{Engine, Identity};
pub use pending::Pending;
pub use settings::{Addresses, BadSetting, Pace, Settings};
pub use threads::{Running, StartError, start};
