//! The system calls that neither `socket2` nor `rustix` offers, each behind a safe function.

#![allow(unsafe_code)]

mod device;
mod offload;
mod scheduler;

pub(crate) use device::{interfaces, segments_udp};
pub(crate) use offload::{
    discard_queued_errors, enable_gro, receive_coalesced, report_send_errors, segment_message,
};
pub(crate) use scheduler::set_time_slice;
