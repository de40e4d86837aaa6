//! Optional fields, each `tag (1) ‖ length (4) ‖ value`, in rising order of tag.
//!
//! A reader that does not know a tag can step over it, so a message can grow without a new version.

use crate::WireError;
use crate::codec::Reader;

/// Appends one field. The caller keeps the tags in rising order.
pub fn put(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    out.push(tag);
    out.extend_from_slice(&(value.len() as u32).to_be_bytes());
    out.extend_from_slice(value);
}

/// Hands each field of `bytes` to `take`, and stops at its first error.
pub fn read<'a>(
    bytes: &'a [u8],
    mut take: impl FnMut(u8, &'a [u8]) -> Result<(), WireError>,
) -> Result<(), WireError> {
    let (mut reader, mut previous) = (Reader(bytes), None);
    while !reader.0.is_empty() {
        let (tag, length) = (reader.u8()?, reader.u32()?);
        if previous.replace(tag) >= Some(tag) {
            return Err(WireError::Invalid("order of fields"));
        }
        take(tag, reader.bytes(length as usize)?)?;
    }
    Ok(())
}

/// A value that must be one big-endian number of eight bytes.
pub fn number(value: &[u8]) -> Result<u64, WireError> {
    let bytes = value.try_into();
    bytes
        .map(u64::from_be_bytes)
        .map_err(|_| WireError::Invalid("length of a field"))
}
