//! Where groups are kept: ordered keys and encrypted, opaque values, in one scope per group.
//!
//! It touches its own folder, backup files and the master key's file. It opens no socket, and does
//! not know what a value means. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

pub mod backup;
mod cipher;
mod copy;
mod embedded;
mod master_key;
mod shared;

use std::ops::RangeInclusive;

pub use cipher::Cipher;
pub use copy::copy;
pub use embedded::{Embedded, OpenError, Reader, ReencryptError, Reencrypted, View};
pub use master_key::{KeyId, KeyMismatch, MasterKey, MasterKeyError};
use rekey_wire::GroupId;
pub use shared::{Decide, SharedStore, Update};
use zeroize::Zeroizing;

/// The version of all that is stored: the files, the encryption and the values.
///
/// Format 2 only adds values to format 1, so whatever has format 1 is read as it is.
pub const FORMAT: u32 = 2;

/// The scope of what belongs to no group.
pub const GATEWAY: GroupId = GroupId(0);

/// A value's place in its scope. Keys sort by their fields in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: u8,
    pub major: u64,
    pub minor: u32,
}

impl Key {
    pub const MIN: Self = Self {
        kind: 0,
        major: 0,
        minor: 0,
    };
    pub const MAX: Self = Self {
        kind: u8::MAX,
        major: u64::MAX,
        minor: u32::MAX,
    };

    /// The scope and the key, as bytes that sort as they do.
    pub fn to_place(self, scope: GroupId) -> Place {
        let mut place = [0; size_of::<Place>()];
        place[..8].copy_from_slice(&scope.0.to_be_bytes());
        place[8] = self.kind;
        place[9..17].copy_from_slice(&self.major.to_be_bytes());
        place[17..].copy_from_slice(&self.minor.to_be_bytes());
        place
    }

    pub fn from_place(place: &Place) -> (GroupId, Self) {
        let long = |at: usize| u64::from_be_bytes(std::array::from_fn(|i| place[at + i]));
        let minor = u32::from_be_bytes(std::array::from_fn(|i| place[17 + i]));
        (
            GroupId(long(0)),
            Self {
                kind: place[8],
                major: long(9),
                minor,
            },
        )
    }
}

/// A scope and a key, encoded.
pub type Place = [u8; 21];

/// One edit of a scope.
pub enum Edit {
    /// The value holds secrets. Most are small; a piece of a snapshot has up to 12 MiB, and the
    /// record of a call with a million long names some hundreds.
    Put(Key, Zeroizing<Vec<u8>>),
    Delete(RangeInclusive<Key>),
}

/// Edits of one scope, applied in order, all or none.
pub struct Write {
    pub scope: GroupId,
    pub edits: Vec<Edit>,
}

/// Why a store did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// It may work later. The engine does not count on a failed write being absent.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// Another gateway owns the group now; this one must drop it.
    #[error("this gateway no longer owns the group")]
    NotOwner,
    /// What is stored cannot be read, and must be left as it is.
    #[error("the store is damaged: {0}")]
    Damaged(String),
}

/// Called with each entry of a scan, in order. Its error ends the scan.
pub type Visit<'a> = &'a mut dyn FnMut(Key, &[u8]) -> Result<(), StoreError>;

/// Reading a store.
pub trait Source {
    /// The scopes that hold anything, [`GATEWAY`] among them, in rising order.
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError>;

    fn scan(
        &self,
        scope: GroupId,
        keys: RangeInclusive<Key>,
        visit: Visit<'_>,
    ) -> Result<(), StoreError>;
}

/// Writing a store. The engine does so from one thread.
pub trait Store: Send {
    /// Returns one result for each write, once those that are `Ok` would survive a power cut.
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>>;

    /// The space that the store takes, where that is known.
    fn size_bytes(&self) -> Option<u64>;
}

/// Keeps nothing. It is for measuring what a store costs, never for a real group.
pub struct NoStore;

impl Store for NoStore {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        vec![Ok(()); writes.len()]
    }

    fn size_bytes(&self) -> Option<u64> {
        None
    }
}
