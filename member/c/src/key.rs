//! The key of one epoch, for a cipher of the caller's own.

use std::ffi::c_char;
use std::time::Instant;

use crate::pointers::{buffers, null, string, write_text};
use crate::result::{Code, Failure, guard};

/// The secret that the members of one epoch share. It does not depend on the member that gave it.
pub struct Key(pub(crate) rekey_member::Key);

/// Fills `out`, of up to 8,160 bytes, with key material for SRTP, ESP or a cipher of your own.
///
/// Members that give the same label and length get the same bytes, as does
/// `rekey-member watch --label`. Any other label, length or epoch gives unrelated ones.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_key_export(
    key: Option<&Key>,
    label: *const c_char,
    out: *mut u8,
    out_bytes: usize,
) -> Code {
    guard(|| {
        let Key(key) = key.ok_or_else(|| null("key"))?;
        // SAFETY: the header's rules.
        let (label, out) = unsafe {
            let label = string(label, "label")?.to_bytes();
            buffers(
                (label.as_ptr(), label.len(), "label"),
                (out, out_bytes, "out"),
            )?
        };
        key.export(label, out).map_err(Failure::invalid)
    })
}

/// The key's epoch. Later keys of a group have higher ones.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_key_epoch(key: Option<&Key>) -> u64 {
    key.map_or(0, |key| key.0.epoch())
}

/// Accept a key at once, and send with it when this has fallen to 0.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_key_active_in_ms(key: Option<&Key>) -> u64 {
    key.map_or(0, |key| milliseconds_until(key.0.active_at()))
}

/// Drop the key when this has fallen to 0, even if no other has come.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_key_expires_in_ms(key: Option<&Key>) -> u64 {
    key.map_or(0, |key| milliseconds_until(key.0.expires_at()))
}

/// Writes a name for the key that is safe to show. `rekeyctl group show` prints the same.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_key_fingerprint(
    key: Option<&Key>,
    text: *mut c_char,
    text_capacity: usize,
) -> Code {
    guard(|| {
        let Key(key) = key.ok_or_else(|| null("key"))?;
        // SAFETY: the header's rules.
        unsafe { write_text(&key.fingerprint().to_string(), text, text_capacity) }
    })
}

/// Zeroes and frees a key. It may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_key_free(key: Option<Box<Key>>) {
    drop(key);
}

/// Rounded up, so that a caller who sleeps for it finds 0.
fn milliseconds_until(time: Instant) -> u64 {
    let left = time.saturating_duration_since(Instant::now());
    left.as_nanos().div_ceil(1_000_000) as u64
}
