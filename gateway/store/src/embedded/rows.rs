//! How values lie in redb: cut into rows that each fill one 64 KiB page.
//!
//! redb rounds a page up to a power of two and writes all of it, so a value stored whole would
//! cost up to twice its size. Pages of one size are also reused without fragmenting the file.

use std::ops::RangeInclusive;

use redb::{ReadableTable, StorageError, TableDefinition};
use rekey_wire::GroupId;

use crate::{Key, Place, StoreError};

/// A place, then the row's number within its value.
pub(super) type RowKey = [u8; size_of::<Place>() + 4];

/// Leaves room for the row's key and the page's header.
pub(super) const ROW_BYTES: usize = (64 << 10) - 64;

pub(super) const ROWS: TableDefinition<&RowKey, &[u8]> = TableDefinition::new("rows");

/// Spans that have been deleted, but whose rows are not all gone yet. redb reads each page that it
/// frees, so removing a large group's old snapshot at once would hold up every group's epochs.
pub(super) const DELETED: TableDefinition<SpanKey, ()> = TableDefinition::new("deleted");
pub(super) type SpanKey = (&'static RowKey, &'static RowKey);

/// The rows of a range of keys.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub first: RowKey,
    pub last: RowKey,
}

impl Span {
    pub(super) fn of(scope: GroupId, keys: &RangeInclusive<Key>) -> Self {
        Self {
            first: row_key(scope, *keys.start(), 0),
            last: row_key(scope, *keys.end(), u32::MAX),
        }
    }

    /// In the order of their first rows. They may overlap.
    pub(super) fn all_in(
        table: &impl ReadableTable<SpanKey, ()>,
    ) -> Result<Vec<Self>, StorageError> {
        let span = |(&first, &last): (&RowKey, &RowKey)| Self { first, last };
        table
            .iter()?
            .map(|entry| Ok(span(entry?.0.value())))
            .collect()
    }

    pub(super) fn contains(&self, row: &RowKey) -> bool {
        (&self.first..=&self.last).contains(&row)
    }
}

pub(super) fn row_key(scope: GroupId, key: Key, number: u32) -> RowKey {
    let mut row_key = [0; size_of::<RowKey>()];
    let (place, tail) = row_key.split_at_mut(size_of::<Place>());
    place.copy_from_slice(&key.to_place(scope));
    tail.copy_from_slice(&number.to_be_bytes());
    row_key
}

pub(super) fn place_of(row_key: &RowKey) -> (GroupId, Key) {
    Key::from_place(
        row_key
            .first_chunk()
            .expect("a row's key starts with a place"),
    )
}

pub(super) fn failed(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::Corrupted(problem) => StoreError::Damaged(problem),
        redb::Error::Io(cause) => StoreError::Unavailable(cause.to_string()),
        redb::Error::DatabaseClosed | redb::Error::PreviousIo => {
            StoreError::Unavailable("it was closed after a failed read or write".into())
        }
        other => StoreError::Unavailable(other.to_string()),
    }
}
