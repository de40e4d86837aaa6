//! Network namespaces and child processes for tests and benchmarks.
//!
//! Everything here cleans up when dropped, and panics with the cause when it cannot do its job:
//! a broken test bed is a failed test.

#![forbid(unsafe_code)]

mod clocks;
mod etcd;
mod gateway;
mod host;
mod namespace;
mod need;
mod network;
mod port;
mod process;
mod wait;

pub use clocks::Clocks;
pub use etcd::Etcd;
pub use gateway::Gateway;
pub use host::Host;
pub use need::{Need, require};
pub use network::Network;
pub use port::free_port;
pub use process::{Lines, Process, program};
pub use rustix::process::Signal;
pub use wait::{PATIENCE, wait_for, wait_until};
