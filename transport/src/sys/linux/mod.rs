//! Linux's own system calls and socket options, each behind a safe function.

#![allow(unsafe_code)]

mod batch;
mod boot_clock;
mod device;
#[cfg(feature = "send")]
mod ethtool;
mod link;
mod offload;
mod options;
#[cfg(feature = "send")]
mod scheduler;
#[cfg(feature = "send")]
mod sending;
mod sources;

pub(crate) use batch::{MAX_MESSAGES, Message, drops, receive_many, send_many};
pub(crate) use boot_clock::time_since_boot;
pub(crate) use device::interfaces;
pub(crate) use link::link;
pub(crate) use offload::{enable_gro, receive_coalesced, stamp_arrivals};
pub(crate) use options::{
    force_receive_buffer, hear_joined_multicast_only, ignore_unjoined_multicast, tie_to_interface,
};
pub(crate) use sources::join_source;
#[cfg(feature = "send")]
pub(crate) use {
    batch::segment_message,
    ethtool::segments_udp,
    scheduler::set_time_slice,
    sending::{discard_queued_errors, report_send_errors},
};
