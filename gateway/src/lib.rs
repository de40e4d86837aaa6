//! A multicast rekey gateway: its config, its certificates and its TLS servers, and the programs
//! that join those to the engine.
//!
//! To drive a running gateway, use [`admin::Client`]. The hidden module is the body of this
//! package's two programs, and may change.

#![forbid(unsafe_code)]

pub mod admin;
mod answers;
mod api;
#[doc(hidden)]
pub mod cli;
mod config;
mod daemon;
mod enrolment;
mod exchange;
mod failure;
mod files;
mod group_settings;
mod handshake;
mod init;
mod literal;
mod operations;
mod pki;
mod rotation;
