//! The audit log: who did what, with every name, in numbered lines that a restore can read back.
//!
//! Lines go out as `tracing` events. It writes one small file, and reads the logs that it is handed.
//! It knows nothing of the engine or the store. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

pub mod action;
mod coverage;
mod entry;
mod history;
mod line;
mod numbering;
mod reader;
mod run;
#[cfg(test)]
mod tests;

pub use history::{BackedUp, Fate, History};
pub use line::{Line, List, TARGET};
pub use run::Run;
