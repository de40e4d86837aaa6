//! Reading and writing the fields of stored values.

use rekey_store::StoreError;
use zeroize::Zeroizing;

/// The part of a value that is still to be read. Every read is `None` past the end.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    #[inline]
    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A length byte and that many bytes.
    #[inline]
    pub fn name(&mut self) -> Option<&'a [u8]> {
        let length = self.u8()?;
        self.bytes(length.into())
    }
}

#[inline]
pub(super) fn put_name(out: &mut Vec<u8>, name: &[u8]) {
    out.push(name.len() as u8);
    out.extend_from_slice(name);
}

/// Ends a value with its secret part. No reallocation follows, which would leave a copy behind.
pub(super) fn finish(mut value: Vec<u8>, secret: &[u8]) -> Zeroizing<Vec<u8>> {
    value.reserve_exact(secret.len());
    value.extend_from_slice(secret);
    Zeroizing::new(value)
}

pub(super) fn damaged(what: impl std::fmt::Display) -> StoreError {
    StoreError::Damaged(what.to_string())
}
