//! Turns a [`Write`] of any size into transactions that etcd accepts.
//!
//! A large value is cut into chunks, which are staged under a random name that no reader looks
//! for. The last transaction writes the rows that point to them, and makes all deletions.

use std::collections::BTreeMap;

use prost::Message;
use prost::bytes::Bytes;
use rekey_engine::logged_epoch;
use rekey_keytree::Epoch;
use rekey_store::Cipher;
use rekey_store::{Edit, Key, StoreError, Write};

use crate::etcd::messages::{Op, Span, after, under};
use crate::storage::layout::{Area, Layout, chunk};

/// Of values in one transaction. etcd's default limit is 1.5 MiB.
pub const TXN_BYTES: usize = 1 << 20;
/// etcd's default limit on a transaction.
const TXN_OPS: usize = 128;
/// The rest is for the fence and for listing the group.
const WRITE_OPS: usize = TXN_OPS - 4;
/// Rows are read by the page, so they are small.
const ROW_BYTES: usize = 32 << 10;

/// The value of a key under `rows/`. The ciphertext is either here or in chunks.
#[derive(Message)]
pub struct Row {
    #[prost(bytes = "vec", tag = "1")]
    pub seal: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    pub ciphertext: Bytes,
    #[prost(fixed64, tag = "3")]
    pub blob: u64,
    #[prost(uint32, tag = "4")]
    pub chunks: u32,
}

#[derive(Default)]
pub struct Plan {
    /// The transactions that go first, and which no reader notices.
    pub staging: Vec<Vec<Op>>,
    /// The blobs that those write to.
    pub staged: Vec<Vec<u8>>,
    pub last: Vec<Op>,
    /// The last one that is written.
    pub epoch: Option<Epoch>,
    pub deletes_all: bool,
}

/// What is left of etcd's limits in a transaction that several plans share.
#[derive(Clone, Copy)]
pub struct Room {
    ops: usize,
    bytes: usize,
}

impl Room {
    pub const NONE: Self = Self { ops: 0, bytes: 0 };

    /// In a transaction that so far holds only `plan`.
    pub fn beside(plan: &Plan) -> Self {
        let whole = Self {
            ops: TXN_OPS,
            bytes: TXN_BYTES,
        };
        whole.after(plan).unwrap_or(Self::NONE)
    }

    /// Whether the plan and its fence fit. If so, they are counted.
    pub fn take(&mut self, plan: &Plan) -> bool {
        self.after(plan).map(|left| *self = left).is_some()
    }

    fn after(self, plan: &Plan) -> Option<Self> {
        Some(Self {
            ops: self.ops.checked_sub(plan.last.len() + 1)?,
            bytes: self
                .bytes
                .checked_sub(plan.last.iter().map(Op::encoded_len).sum())?,
        })
    }
}

impl Plan {
    pub fn new(
        layout: &Layout,
        cipher: &Cipher,
        Write { scope, edits }: Write,
    ) -> Result<Self, StoreError> {
        let (mut plan, mut puts, mut deleted) = (Self::default(), BTreeMap::new(), Vec::new());
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(puts.insert(key, value)),
                Edit::Delete(keys) if keys.is_empty() => {}
                Edit::Delete(keys) => {
                    puts.retain(|key, _| !keys.contains(key));
                    plan.deletes_all |= keys == (Key::MIN..=Key::MAX);
                    deleted.extend(
                        [Area::Rows, Area::Chunks]
                            .map(|area| layout.span(area, scope, *keys.start(), *keys.end())),
                    );
                }
            }
        }
        plan.deletes_all &= puts.is_empty();

        let (mut kept, mut chunks, mut room) = (Vec::new(), Vec::new(), TXN_BYTES);
        for (key, value) in puts {
            plan.epoch = logged_epoch(key).or(plan.epoch);
            let (seal, ciphertext) = cipher.seal_value(scope, key, value);
            let (mut row, mut ciphertext) = (
                Row {
                    seal: seal.to_vec(),
                    ..Row::default()
                },
                Bytes::from(ciphertext),
            );
            if ciphertext.len() <= ROW_BYTES.min(room) {
                room -= ciphertext.len();
                row.ciphertext = ciphertext;
            } else {
                row.blob = rand::random();
                let blob = layout.blob(scope, key, row.blob);
                while !ciphertext.is_empty() {
                    chunks.push((
                        blob.clone(),
                        row.chunks,
                        ciphertext.split_to(ciphertext.len().min(TXN_BYTES)),
                    ));
                    row.chunks += 1;
                }
                kept.push(under(blob));
            }
            let place = layout.row(scope, key);
            kept.push(place.clone()..after(&place));
            // An epoch's record is never written over, so it has no earlier chunks.
            if logged_epoch(key).is_none() {
                deleted.push(layout.span(Area::Chunks, scope, key, key));
            }
            plan.last.push(Op::put(place, row.encode_to_vec()));
        }
        for (blob, number, bytes) in chunks {
            let fits = room.checked_sub(bytes.len());
            let put = Op::put(chunk(&blob, number), bytes);
            if let Some(left) = fits {
                room = left;
                plan.last.push(put);
                continue;
            }
            let marker = layout.moved(&blob, Area::Chunks, Area::Staged);
            plan.staging
                .push(vec![put, Op::put(marker.clone(), Bytes::new())]);
            if plan.staged.last() != Some(&blob) {
                plan.staged.push(blob);
                plan.last.push(Op::delete(marker));
            }
        }
        // etcd refuses a transaction that both deletes and writes a key.
        plan.last
            .extend(without(deleted, &kept).into_iter().map(Op::delete_span));
        if plan.last.len() > WRITE_OPS {
            return Err(StoreError::Unavailable(format!(
                "a write has more than the {WRITE_OPS} steps that fit a transaction"
            )));
        }
        Ok(plan)
    }
}

/// What is left of `spans` when `holes` are cut out.
fn without(mut spans: Vec<Span>, holes: &[Span]) -> Vec<Span> {
    for hole in holes {
        let sides = |span: Span| {
            [
                span.start.clone()..span.end.clone().min(hole.start.clone()),
                span.start.max(hole.end.clone())..span.end,
            ]
        };
        spans = spans
            .into_iter()
            .flat_map(sides)
            .filter(|side| !side.is_empty())
            .collect();
    }
    spans
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn cutting_holes_leaves_exactly_the_other_keys(spans: Vec<(u8, u8)>, holes in prop::collection::vec((0..250u8, 1..6u8), 0..8)) {
            let spans: Vec<Span> = spans.iter().take(4).map(|&(start, end)| vec![start]..vec![end]).collect();
            let holes: Vec<Span> = holes.iter().map(|&(start, length)| vec![start]..vec![start + length]).collect();
            let left = without(spans.clone(), &holes);
            for key in (0..=255).map(|byte| vec![byte]) {
                let inside = |spans: &[Span]| spans.iter().any(|span| span.contains(&key));
                prop_assert_eq!(inside(&left), inside(&spans) && !inside(&holes));
            }
        }
    }
}
