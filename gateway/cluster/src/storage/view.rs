//! Reading the groups in etcd as of one revision.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::sync::Arc;

use prost::Message;
use rekey_store::{Key, Source, StoreError, Visit};
use rekey_wire::GroupId;
use zeroize::Zeroizing;

use super::Storage;
use super::plan::Row;
use crate::etcd::messages::{KeyValue, RangeRequest, RangeResponse, Span, after, under};
use crate::storage::layout::{Area, unreadable};

/// No page is larger than 32 MiB.
const ROWS_PER_PAGE: i64 = 1024;
const CHUNKS_PER_PAGE: i64 = 8;

/// All that was committed before its first read, and nothing later. Its methods block.
pub struct View {
    storage: Arc<Storage>,
    /// 0 until the first read.
    revision: Cell<i64>,
}

impl View {
    pub fn new(storage: Arc<Storage>) -> Self {
        Self {
            storage,
            revision: Cell::new(0),
        }
    }

    pub fn revision(&self) -> i64 {
        self.revision.get()
    }

    fn page(&self, request: RangeRequest) -> Result<RangeResponse, StoreError> {
        let (etcd, request) = (
            self.storage.etcd.clone(),
            RangeRequest {
                revision: self.revision(),
                ..request
            },
        );
        let page = self
            .storage
            .etcd
            .wait(async move { etcd.range(&request).await })??;
        if self.revision() == 0 {
            self.revision.set(page.header.revision);
        }
        Ok(page)
    }

    fn each(
        &self,
        mut span: Span,
        per_page: i64,
        mut visit: impl FnMut(KeyValue) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        while !span.is_empty() {
            let page = self.page(RangeRequest::span(span.clone(), per_page))?;
            span.start = page
                .kvs
                .last()
                .filter(|_| page.more)
                .map_or(span.end.clone(), |last| after(&last.key));
            page.kvs.into_iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }
}

impl Source for View {
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError> {
        let layout = &self.storage.layout;
        let (mut span, mut scopes) = (layout.area(Area::Rows), Vec::new());
        loop {
            let page = self.page(RangeRequest {
                keys_only: true,
                ..RangeRequest::span(span.clone(), ROWS_PER_PAGE)
            })?;
            for row in &page.kvs {
                scopes.push(
                    layout
                        .parse_row(&row.key)
                        .ok_or_else(|| unreadable(&row.key))?
                        .0,
                );
            }
            scopes.dedup();
            match scopes.last().filter(|_| page.more) {
                Some(&last) => span.start = layout.span(Area::Rows, last, Key::MAX, Key::MAX).end,
                None => return Ok(scopes),
            }
        }
    }

    fn scan(
        &self,
        scope: GroupId,
        keys: RangeInclusive<Key>,
        visit: Visit<'_>,
    ) -> Result<(), StoreError> {
        let Storage { layout, cipher, .. } = &*self.storage;
        self.each(
            layout.span(Area::Rows, scope, *keys.start(), *keys.end()),
            ROWS_PER_PAGE,
            |entry| {
                let read = layout
                    .parse_row(&entry.key)
                    .zip(Row::decode(entry.value).ok());
                let ((_, key), row) = read.ok_or_else(|| unreadable(&entry.key))?;
                let mut stored = [&row.seal[..], &row.ciphertext].concat();
                if row.chunks > 0 {
                    // The tag finds out a chunk that is missing or out of place.
                    self.each(
                        under(layout.blob(scope, key, row.blob)),
                        CHUNKS_PER_PAGE,
                        |chunk| {
                            stored.extend_from_slice(&chunk.value);
                            Ok(())
                        },
                    )?;
                }
                visit(
                    key,
                    cipher.open_value(scope, key, &mut Zeroizing::new(stored))?,
                )
            },
        )
    }
}
