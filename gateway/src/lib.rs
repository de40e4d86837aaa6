//! A multicast rekey gateway.
//!
//! To drive a running gateway, use [`admin::Client`]. To embed one, start an [`engine`] on a
//! [`store`], and beside it a [`CatchUpServer`] and a [`MetricsServer`].

#![forbid(unsafe_code)]

pub mod admin;
mod catch_up;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod config;
mod daemon;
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
pub mod state;
pub mod store;
mod text;

pub use catch_up::{CatchUpLimits, CatchUpServer};
pub use monitor::MetricsServer;
