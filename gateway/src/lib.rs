//! A multicast rekey gateway.

#![forbid(unsafe_code)]

pub mod engine;
mod roster;
pub mod state;
pub mod store;
