//! Multicast sockets over io_uring, AF_XDP and plain system calls.
//!
//! A gateway hands [`Burst`]s of packets to a [`Sender`]; a member reads them from a [`Receiver`].
//! Every socket names its interface, so nothing depends on the routing table's default.
//!
//! This crate is a part of rekeyd. Only what `rekey-member` or `rekeyd` re-exports is stable.

mod backend;
mod burst;
mod error;
mod interface;
mod pacer;
mod plain;
mod process;
mod receiver;
mod sender;
mod settings;
mod socket;
mod stall;
mod sys;
mod uring;
mod xdp;

pub use burst::{Burst, Sent};
pub use error::Error;
pub use interface::Interface;
pub use process::{allowed_cores, forbid_core_dumps, pin_to_core, wake_promptly};
pub use receiver::{AsyncReceiver, Receiver};
pub use sender::Sender;
pub use settings::{Family, SendSettings, Transport};
pub use socket::{multicast_socket, tcp_socket, udp_socket};
