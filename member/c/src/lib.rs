//! The C library of a rekeyd member: opaque handles, a result code, and the caller's buffers.
//!
//! The comments on public items become `include/rekey_member.h`, whose opening lines, in
//! `cbindgen.toml`, give the rules that callers keep. Those rules are what `SAFETY` refers to here.

#![cfg(unix)]
#![allow(unsafe_code, clippy::missing_safety_doc)]

mod key;
mod member;
mod pointers;
mod process;
mod result;

/// How much longer a sealed datagram is than its payload.
pub const REKEY_OVERHEAD_BYTES: usize = 60;
/// The longest payload.
pub const REKEY_MAX_PAYLOAD_BYTES: usize = 65447;
/// Room for any text that a call writes into your buffer, with its terminator.
pub const REKEY_TEXT_BYTES: usize = 256;

// cbindgen reads only literals.
const _: () = assert!(
    REKEY_OVERHEAD_BYTES == rekey_member::OVERHEAD_BYTES
        && REKEY_MAX_PAYLOAD_BYTES == rekey_member::MAX_PAYLOAD_BYTES
);
