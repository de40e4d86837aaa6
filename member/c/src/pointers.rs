//! The caller's pointers as references. Each must be NULL or valid for the length of the call.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::{ptr, slice};

use crate::result::{Code, Failure};

/// The most that any call reads or writes, and so a length that a slice can always have.
const MAX_BYTES: usize = 1 << 20;

pub(crate) fn null(name: &str) -> Failure {
    Failure::invalid(format!("`{name}` is NULL"))
}

pub(crate) unsafe fn string<'a>(start: *const c_char, name: &str) -> Result<&'a CStr, Failure> {
    if start.is_null() {
        return Err(null(name));
    }
    // SAFETY: a string argument has a terminator.
    Ok(unsafe { CStr::from_ptr(start) })
}

pub(crate) unsafe fn text<'a>(start: *const c_char, name: &str) -> Result<&'a str, Failure> {
    // SAFETY: passed on from our caller.
    let text = unsafe { string(start, name) }?.to_str();
    text.map_err(|_| Failure::invalid(format!("`{name}` is not UTF-8")))
}

pub(crate) unsafe fn output<'a, T>(
    place: *mut T,
    name: &str,
) -> Result<&'a mut MaybeUninit<T>, Failure> {
    // SAFETY: the place is the caller's to write, and need not hold a value yet.
    unsafe { place.cast::<MaybeUninit<T>>().as_mut() }.ok_or_else(|| null(name))
}

/// An input buffer, and one for the result. The result's is cut to what any call could fill.
pub(crate) unsafe fn buffers<'a>(
    (input, input_bytes, input_name): (*const u8, usize, &str),
    (room, room_bytes, room_name): (*mut u8, usize, &str),
) -> Result<(&'a [u8], &'a mut [u8]), Failure> {
    if input_bytes > MAX_BYTES {
        let text = format!("`{input_name}` has {input_bytes} bytes, which is past every limit");
        return Err(Failure::invalid(text));
    }
    let room_bytes = room_bytes.min(MAX_BYTES);
    let overlap = input.addr().wrapping_sub(room.addr()) < room_bytes
        || room.addr().wrapping_sub(input.addr()) < input_bytes;
    let input = match input_bytes {
        0 => &[],
        _ if input.is_null() => return Err(null(input_name)),
        // SAFETY: the caller gave this length.
        _ => unsafe { slice::from_raw_parts(input, input_bytes) },
    };
    let room = match room_bytes {
        0 => &mut [],
        _ if room.is_null() => return Err(null(room_name)),
        _ if overlap && input_bytes > 0 => {
            let text = format!("`{input_name}` and `{room_name}` overlap");
            return Err(Failure::invalid(text));
        }
        // SAFETY: the caller gave at least this length, and no byte of it is in `input`.
        _ => unsafe { slice::from_raw_parts_mut(room, room_bytes) },
    };
    Ok((input, room))
}

/// Copies `text` and a terminator into the caller's buffer.
pub(crate) unsafe fn write_text(
    text: &str,
    room: *mut c_char,
    room_bytes: usize,
) -> Result<(), Failure> {
    if room_bytes <= text.len() {
        let text = format!("the text needs {} bytes", text.len() + 1);
        return Err(Failure::new(Code::RekeyBufferTooSmall, text));
    }
    if room.is_null() {
        return Err(null("text"));
    }
    // SAFETY: the caller's buffer has room for both, and `text` is ours.
    unsafe {
        ptr::copy_nonoverlapping(text.as_ptr().cast(), room, text.len());
        room.add(text.len()).write(0);
    }
    Ok(())
}
