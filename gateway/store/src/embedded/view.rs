//! Reading the rows back as values, in one read transaction.

use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use redb::{ReadOnlyTable, ReadTransaction, ReadableTable};
use rekey_wire::GroupId;
use zeroize::Zeroizing;

use super::rows::{DELETED, ROWS, RowKey, Span, failed, place_of, row_key};
use crate::cipher::{self, Cipher};
use crate::{Key, Source, StoreError, Visit};

/// The store as it was at one moment. While a view lives, the space of what is deleted after that
/// moment cannot be reused.
pub struct View {
    rows: ReadOnlyTable<&'static RowKey, &'static [u8]>,
    deleted: Vec<Span>,
    cipher: Cipher,
    /// It tells the database that it is being read.
    _alive: Arc<()>,
}

impl View {
    pub(super) fn new(
        transaction: &ReadTransaction,
        cipher: &Cipher,
        alive: Arc<()>,
    ) -> Result<Self, redb::Error> {
        let deleted = Span::all_in(&transaction.open_table(DELETED)?)?;
        Ok(Self {
            rows: transaction.open_table(ROWS)?,
            deleted,
            cipher: cipher.clone(),
            _alive: alive,
        })
    }

    /// Visits the rows of `span` that are not deleted, in order, for as long as `visit` says so.
    fn walk(
        &self,
        span: Span,
        mut visit: impl FnMut(&RowKey, &[u8]) -> Result<bool, StoreError>,
    ) -> Result<(), StoreError> {
        let mut from = Bound::Included(&span.first);
        'seek: loop {
            for row in self
                .rows
                .range((from, Bound::Included(&span.last)))
                .map_err(failed)?
            {
                let (key, bytes) = row.map_err(failed)?;
                match self
                    .deleted
                    .iter()
                    .find(|deleted| deleted.contains(key.value()))
                {
                    Some(deleted) if deleted.last < span.last => {
                        from = Bound::Excluded(&deleted.last);
                        continue 'seek;
                    }
                    None if visit(key.value(), bytes.value())? => {}
                    _ => break,
                }
            }
            return Ok(());
        }
    }
}

impl Source for View {
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError> {
        let (mut scopes, mut next) = (Vec::new(), Some(0));
        while let Some(from) = next.take() {
            let rest = Span {
                first: row_key(GroupId(from), Key::MIN, 0),
                last: [0xff; _],
            };
            self.walk(rest, |row_key, _| {
                let (scope, _) = place_of(row_key);
                scopes.push(scope);
                next = scope.0.checked_add(1);
                Ok(false)
            })?;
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
        let mut finish = |key: Option<Key>, stored: &mut Vec<u8>| {
            if let Some(key) = key {
                visit(key, self.cipher.open_value(scope, key, stored)?)?;
                stored.clear();
            }
            Ok(())
        };
        let (mut current, mut stored) = (None, Zeroizing::new(Vec::new()));
        self.walk(Span::of(scope, &keys), |row_key, bytes| {
            let (_, key) = place_of(row_key);
            if current != Some(key) {
                finish(current.replace(key), &mut stored)?;
            }
            cipher::append(&mut stored, bytes);
            Ok(true)
        })?;
        finish(current, &mut stored)
    }
}
