//! Multicast sockets over io_uring, AF_XDP and plain system calls.
//!
//! A gateway hands `Burst`s of packets to a `Sender`; a member reads them from a [`Receiver`].
//! Every socket names its interface, so nothing depends on the routing table's default.
//! Without the feature `send`, only what a member needs is built; and on systems other than Linux,
//! only what its library needs.
//!
//! This crate is a part of rekeyd. Only what `rekey-member` or `rekeyd` re-exports is stable.

#[cfg(target_os = "linux")]
mod application;
mod arrival;
#[cfg(target_os = "linux")]
mod batch;
pub mod clock;
mod error;
mod family;
mod interface;
mod limits;
mod membership;
#[cfg(target_os = "linux")]
mod process;
mod receiver;
#[cfg(feature = "send")]
mod scheduling;
#[cfg(feature = "send")]
mod send;
mod socket;
mod sys;
mod transport;

#[cfg(target_os = "linux")]
pub use application::{input_socket, output_socket, overflows};
#[cfg(target_os = "linux")]
pub use batch::{ReceiveBatch, SendBatch};
pub use error::Error;
pub use family::Family;
#[cfg(target_os = "linux")]
pub use process::forbid_core_dumps;
pub use receiver::{AsyncReceiver, Receiver};
#[cfg(feature = "send")]
pub use scheduling::{allowed_cores, pin_to_core, shorten_time_slice};
#[cfg(feature = "send")]
pub use send::{Burst, SendSettings, Sender, Sent};
#[cfg(target_os = "linux")]
pub use socket::{allow_absent_address, multicast_socket, tcp_listener};
pub use socket::{tcp_socket, udp_socket};
pub use sys::{Interface, Link};
pub use transport::Transport;
