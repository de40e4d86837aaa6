//! The servers that need an engine and no certificate, which are catch-ups and metrics, and the
//! parts that every server is made of.
//!
//! It touches the sockets that it is told to listen on. It knows nothing of config files, TLS or
//! the cluster. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

mod address;
pub mod admission;
mod background;
mod catch_up;
mod counters;
pub mod http;
mod listener;
mod monitor;
mod scrape;
mod stop;
mod throttle;

pub use address::{Addresses, Trust, host};
pub use background::Background;
pub use catch_up::{CatchUpLimits, CatchUpServer};
pub use counters::{counters, registered};
pub use listener::{accept, listen, pause_after};
pub use monitor::MetricsServer;
pub use stop::Stop;
pub use throttle::Throttle;
