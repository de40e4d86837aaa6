//! Applies one commit's edits to the rows, and removes some of those that were deleted earlier.

use redb::{StorageError, Table, WriteTransaction};
use rekey_wire::GroupId;
use zeroize::Zeroizing;

use super::rows::{DELETED, ROW_BYTES, ROWS, RowKey, Span, SpanKey, row_key};
use crate::cipher::{Cipher, Seal};
use crate::{Edit, Key, Write};

/// How much a deletion removes at once. Each commit removes this much of what is left, and twice
/// what it has written besides, so removing always outruns writing.
const SWEEP_BYTES: usize = 256 << 10;
/// What removing a row counts as, beside its value.
const ROW_COST_BYTES: usize = 256;

struct Editor<'a> {
    rows: Table<'a, &'static RowKey, &'static [u8]>,
    deleted: Table<'a, SpanKey, ()>,
    /// What `deleted` holds.
    spans: Vec<Span>,
    written_bytes: usize,
}

pub(super) fn apply(
    transaction: &WriteTransaction,
    cipher: &Cipher,
    writes: Vec<Write>,
) -> Result<(), redb::Error> {
    let (rows, deleted) = (
        transaction.open_table(ROWS)?,
        transaction.open_table(DELETED)?,
    );
    let mut editor = Editor {
        rows,
        spans: Span::all_in(&deleted)?,
        deleted,
        written_bytes: 0,
    };
    for Write { scope, edits } in writes {
        for edit in edits {
            match edit {
                Edit::Put(key, value) => editor.put(cipher, scope, key, value)?,
                Edit::Delete(keys) if keys.is_empty() => {}
                Edit::Delete(keys) => editor.delete(Span::of(scope, &keys))?,
            }
        }
    }
    Ok(editor.sweep(SWEEP_BYTES + 2 * editor.written_bytes, |_| true)?)
}

impl Editor<'_> {
    fn put(
        &mut self,
        cipher: &Cipher,
        scope: GroupId,
        key: Key,
        value: Zeroizing<Vec<u8>>,
    ) -> Result<(), StorageError> {
        let place = Span::of(scope, &(key..=key));
        // A deletion must not hide what is put after it.
        self.sweep(usize::MAX, |span| span.contains(&place.first))?;
        self.remove(place, usize::MAX)?;

        let (seal, bytes) = cipher.seal_value(scope, key, value);
        let (first, rest) = bytes.split_at(bytes.len().min(ROW_BYTES - size_of::<Seal>()));
        self.rows.insert(&place.first, &*[&seal, first].concat())?;
        for (number, row) in (1..).zip(rest.chunks(ROW_BYTES)) {
            self.rows.insert(&row_key(scope, key, number), row)?;
        }
        self.written_bytes += bytes.len() + ROW_COST_BYTES;
        Ok(())
    }

    fn delete(&mut self, span: Span) -> Result<(), StorageError> {
        if self.remove(span, SWEEP_BYTES)?.is_none() {
            self.deleted.insert((&span.first, &span.last), ())?;
            self.spans.push(span);
        }
        Ok(())
    }

    /// Removes the rows of the chosen spans, and forgets each span that is then empty.
    fn sweep(
        &mut self,
        mut budget_bytes: usize,
        chosen: impl Fn(&Span) -> bool,
    ) -> Result<(), StorageError> {
        while let Some(at) = self.spans.iter().position(&chosen)
            && let Some(left) = self.remove(self.spans[at], budget_bytes)?
        {
            let span = self.spans.swap_remove(at);
            self.deleted.remove((&span.first, &span.last))?;
            budget_bytes = left;
        }
        Ok(())
    }

    /// Returns what is left of the budget, or `None` if it ran out and rows may remain.
    fn remove(&mut self, span: Span, budget_bytes: usize) -> Result<Option<usize>, StorageError> {
        let mut removed = self
            .rows
            .extract_if(&span.first..=&span.last, |_, _| true)?;
        let mut left = Some(budget_bytes);
        while let Some(bytes) = left
            && let Some(row) = removed.next()
        {
            left = bytes.checked_sub(row?.1.value().len() + ROW_COST_BYTES);
        }
        removed.close()?;
        Ok(left)
    }
}
