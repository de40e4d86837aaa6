//! The system calls that neither `socket2` nor `rustix` offers, each behind a safe function.

#![allow(unsafe_code)]

mod batch;
mod boot_clock;
mod device;
#[cfg(feature = "send")]
mod ethtool;
mod link;
mod offload;
#[cfg(feature = "send")]
mod scheduler;
#[cfg(feature = "send")]
mod sending;
mod sources;

pub(crate) use batch::{MAX_MESSAGES, Message, drops, receive_many, send_many};
pub(crate) use boot_clock::time_since_boot;
pub use device::Interface;
pub(crate) use device::interfaces;
pub use link::Link;
pub(crate) use link::link;
pub(crate) use offload::{Read, enable_gro, receive_coalesced, stamp_arrivals};
pub(crate) use sources::join_source;
#[cfg(feature = "send")]
pub(crate) use {
    batch::segment_message,
    ethtool::segments_udp,
    scheduler::set_time_slice,
    sending::{discard_queued_errors, report_send_errors},
};
