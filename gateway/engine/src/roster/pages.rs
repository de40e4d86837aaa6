//! A fixed number of small records, zero at first, on huge pages once there are many.

use std::ops::{Deref, DerefMut};

use rekey_crypto::KeyArray;

/// Look-ups land all over these, so small pages would cost a page-table walk for nearly each one.
#[derive(Default)]
pub(super) struct Pages<const BYTES: usize>(KeyArray);

impl<const BYTES: usize> Pages<BYTES> {
    /// `records` is a multiple of 4.
    pub fn new(records: usize) -> Self {
        Self(KeyArray::new(records * BYTES / 32))
    }
}

impl<const BYTES: usize> Deref for Pages<BYTES> {
    type Target = [[u8; BYTES]];

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.0.as_flattened().as_chunks().0
    }
}

impl<const BYTES: usize> DerefMut for Pages<BYTES> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.0.as_flattened_mut().as_chunks_mut().0
    }
}
