//! `rekey_member._native`: what the Python package needs from the member's library.
//!
//! Nothing here waits. Each wait is a descriptor, which Python polls with the GIL released or hands
//! to asyncio, so signals and cancellation work as they do for a socket.

#![cfg(feature = "extension")]

mod errors;
mod fork;
mod key;
mod member;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::fork::forked;
    #[pymodule_export]
    use crate::key::{Events, Key};
    #[pymodule_export]
    use crate::member::{Call, Member, Opened, connect};

    #[pymodule_export]
    const MAX_PAYLOAD_BYTES: usize = rekey_member::MAX_PAYLOAD_BYTES;
    #[pymodule_export]
    const OVERHEAD_BYTES: usize = rekey_member::OVERHEAD_BYTES;
}
