//! A multicast rekey gateway.
//!
//! To drive a running gateway, use [`admin::Client`]. The hidden items serve this workspace's
//! programs and tests, and may change.

#![forbid(unsafe_code)]

pub mod admin;
mod catch_up;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod config;
mod daemon;
#[doc(hidden)]
pub mod engine;
mod enrolment;
mod failure;
mod files;
#[doc(hidden)]
pub mod import;
mod init;
mod monitor;
mod operations;
mod pki;
mod roster;
mod scrape;
mod serve;
#[doc(hidden)]
pub mod state;
#[doc(hidden)]
pub mod store;
mod text;

#[doc(hidden)]
pub use catch_up::{CatchUpLimits, CatchUpServer};
#[doc(hidden)]
pub use monitor::MetricsServer;
