//! How values lie in redb: cut into rows that each fill one 64 KiB page.
//!
//! redb rounds a page up to a power of two and writes all of it, so a value stored whole would
//! cost up to twice its size. Pages of one size are also reused without fragmenting the file.

use std::ops::RangeInclusive;

use redb::{ReadOnlyTable, ReadableTable, StorageError, Table, TableDefinition};
use rekey_wire::GroupId;
use zeroize::Zeroizing;

use crate::store::cipher::{self, Cipher, Seal};
use crate::store::{Edit, Key, Place, Source, StoreError, Visit, Write};

/// A place, then the row's number within its value.
type RowKey = [u8; size_of::<Place>() + 4];

pub(super) const ROWS: TableDefinition<&RowKey, &[u8]> = TableDefinition::new("rows");

/// Leaves room for the row's key and the page's header.
const ROW_BYTES: usize = (64 << 10) - 64;

/// The store as it was at one moment. While a view lives, the space of what is deleted after that
/// moment cannot be reused.
pub struct View {
    pub(super) rows: ReadOnlyTable<&'static RowKey, &'static [u8]>,
    pub(super) cipher: Cipher,
}

pub(super) fn apply(
    rows: &mut Table<&RowKey, &[u8]>,
    cipher: &Cipher,
    write: Write,
) -> Result<(), StorageError> {
    let scope = write.scope;
    for edit in write.edits {
        match edit {
            Edit::Delete(keys) => delete(rows, scope, keys)?,
            Edit::Put(key, value) => {
                delete(rows, scope, key..=key)?;
                let (seal, bytes) = cipher.seal_value(scope, key, value);
                let (first, rest) = bytes.split_at(bytes.len().min(ROW_BYTES - size_of::<Seal>()));
                rows.insert(&row_key(scope, key, 0), &*[&seal, first].concat())?;
                for (number, row) in (1..).zip(rest.chunks(ROW_BYTES)) {
                    rows.insert(&row_key(scope, key, number), row)?;
                }
            }
        }
    }
    Ok(())
}

fn delete(
    rows: &mut Table<&RowKey, &[u8]>,
    scope: GroupId,
    keys: RangeInclusive<Key>,
) -> Result<(), StorageError> {
    if keys.is_empty() {
        return Ok(());
    }
    let [first, last] = bounds(scope, &keys);
    rows.retain_in(&first..=&last, |_, _| false)
}

impl Source for View {
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError> {
        let mut scopes = Vec::new();
        let mut next = Some(0);
        while let Some(from) = next {
            let first = row_key(GroupId(from), Key::MIN, 0);
            let Some(row) = self.rows.range(&first..).map_err(failed)?.next() else {
                break;
            };
            let (scope, _) = place_of(row.map_err(failed)?.0.value());
            scopes.push(scope);
            next = scope.0.checked_add(1);
        }
        Ok(scopes)
    }

    fn scan(
        &self,
        scope: GroupId,
        keys: RangeInclusive<Key>,
        visit: Visit<'_>,
    ) -> Result<(), StoreError> {
        if keys.is_empty() {
            return Ok(());
        }
        let [first, last] = bounds(scope, &keys);
        let mut stored = Zeroizing::new(Vec::new());
        let mut finish = |key: Option<Key>, stored: &mut Vec<u8>| {
            if let Some(key) = key {
                visit(key, self.cipher.open_value(scope, key, stored)?)?;
                stored.clear();
            }
            Ok(())
        };
        let mut current = None;
        for row in self.rows.range(&first..=&last).map_err(failed)? {
            let (row_key, bytes) = row.map_err(failed)?;
            let (_, key) = place_of(row_key.value());
            if current != Some(key) {
                finish(current.replace(key), &mut stored)?;
            }
            cipher::append(&mut stored, bytes.value());
        }
        finish(current, &mut stored)
    }
}

fn bounds(scope: GroupId, keys: &RangeInclusive<Key>) -> [RowKey; 2] {
    [
        row_key(scope, *keys.start(), 0),
        row_key(scope, *keys.end(), u32::MAX),
    ]
}

fn row_key(scope: GroupId, key: Key, number: u32) -> RowKey {
    let mut row_key = [0; size_of::<RowKey>()];
    let (place, tail) = row_key.split_at_mut(size_of::<Place>());
    place.copy_from_slice(&key.to_place(scope));
    tail.copy_from_slice(&number.to_be_bytes());
    row_key
}

fn place_of(row_key: &RowKey) -> (GroupId, Key) {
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
