//! The system calls that neither `socket2` nor `rustix` offers, each behind a safe function.

#![allow(unsafe_code)]

mod device;
#[cfg(feature = "send")]
mod ethtool;
mod offload;
#[cfg(feature = "send")]
mod scheduler;
#[cfg(feature = "send")]
mod sending;

pub use device::Interface;
pub(crate) use device::interfaces;
pub(crate) use offload::{enable_gro, receive_coalesced};
#[cfg(feature = "send")]
pub(crate) use {
    ethtool::segments_udp,
    scheduler::set_time_slice,
    sending::{discard_queued_errors, report_send_errors, segment_message},
};
