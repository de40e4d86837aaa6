//! A small stand-in for a record or a link while it looks for a packet, and its final bytes.

use std::borrow::Borrow;

use rekey_crypto::prefetch;
use rekey_keytree::{NodeId, Record, Records};

use crate::Link;
use crate::items::{COUNT_BYTES, EXPLICIT_NODE, LINK_BYTES, WRAP_BYTES};

/// How far ahead of itself a packet fetches wraps, which follow each other in post-order.
const AHEAD_BYTES: usize = 2048;

/// It has no padding and no variants, so that it is copied as whole words.
#[derive(Clone, Copy)]
pub(super) struct Item {
    /// The number of a record's node, or 0 for a link.
    node: u32,
    /// A record's first wrap, which stays in its source until the packet is written. Or a link's
    /// place among the packer's, where its hash is filled in.
    place: u32,
    /// A record's marks, the bytes of its wraps, and its source: one byte, one byte and two.
    rest: u32,
}

impl Item {
    #[inline]
    pub fn record(record: &Record, source: usize) -> Self {
        Self {
            node: record.node.to_u32(),
            place: record.first_wrap,
            rest: ((source << 16 | (record.marks.wraps() * WRAP_BYTES) << 8) as u32)
                | u32::from(record.marks.bits()),
        }
    }

    #[inline]
    pub fn link(place: usize) -> Self {
        Self {
            node: 0,
            place: place as u32,
            rest: 0,
        }
    }

    /// The first and last slot that need it.
    #[inline]
    pub fn span(self, links: &[Link]) -> (u32, u32) {
        match NodeId::from_u32(self.node) {
            Some(node) => node.span().into_inner(),
            None => {
                let link = &links[self.place as usize];
                (link.first_slot, link.last_slot)
            }
        }
    }

    #[inline]
    fn wrap_bytes(self) -> usize {
        usize::from((self.rest >> 8) as u8)
    }

    /// The node that the next record need not name.
    #[inline]
    fn implies(self) -> u32 {
        NodeId::from_u32(self.node)
            .and_then(NodeId::parent)
            .map_or(0, NodeId::to_u32)
    }
}

/// The size of a list of items as it grows.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    pub bytes: usize,
    links: usize,
    implied: u32,
}

impl Tally {
    pub const EMPTY: Self = Self {
        bytes: COUNT_BYTES,
        links: 0,
        implied: 0,
    };

    pub fn of(items: &[Item]) -> Self {
        items
            .iter()
            .fold(Self::EMPTY, |tally, &item| tally.with(item))
    }

    #[inline]
    pub fn with(self, item: Item) -> Self {
        if item.node == 0 {
            return Self {
                bytes: self.bytes + LINK_BYTES,
                links: self.links + 1,
                ..self
            };
        }
        let bytes = 1 + 4 * usize::from(self.implied != item.node) + item.wrap_bytes();
        Self {
            bytes: self.bytes + bytes,
            implied: item.implies(),
            ..self
        }
    }
}

/// The records that items point into: some stripes', then one more.
pub(super) struct Sources<'a, R> {
    pub stripes: &'a [R],
    pub last: &'a Records,
}

impl<R: Borrow<Records>> Sources<'_, R> {
    #[inline]
    fn get(&self, source: u32) -> &Records {
        self.stripes
            .get(source as usize)
            .map_or(self.last, R::borrow)
    }

    /// Writes `items`, whose tally is given, and pads the rest of `out` with zeros.
    #[inline]
    pub fn write(&self, items: &[Item], tally: Tally, links: &[Link], out: &mut [u8]) {
        out[..2].copy_from_slice(&(tally.links as u16).to_be_bytes());
        out[2..COUNT_BYTES].copy_from_slice(&((items.len() - tally.links) as u16).to_be_bytes());
        let (mut link_at, mut at, mut implied) =
            (COUNT_BYTES, COUNT_BYTES + tally.links * LINK_BYTES, 0);
        for &item in items {
            if item.node == 0 {
                out[link_at..][..LINK_BYTES]
                    .copy_from_slice(&links[item.place as usize].to_bytes());
                link_at += LINK_BYTES;
                continue;
            }
            let explicit = implied != item.node;
            out[at] = item.rest as u8 | if explicit { EXPLICIT_NODE } else { 0 };
            // Whether a node is named is as good as random, so it is written without a branch, and
            // overwritten by what follows if it is not needed.
            if let Some(field) = out.get_mut(at + 1..at + 5) {
                field.copy_from_slice(&item.node.to_be_bytes());
            }
            at += 1 + 4 * usize::from(explicit);
            let wraps = &self.get(item.rest >> 16).wraps[item.place as usize..];
            if let Some(later) = wraps.as_flattened().get(AHEAD_BYTES..AHEAD_BYTES + 65) {
                prefetch(&later[0]);
                prefetch(&later[64]);
            }
            // One wrap at a time is a few instructions. A copy of any length would be a call.
            let places = out[at..at + item.wrap_bytes()].as_chunks_mut().0;
            match (places, wraps) {
                ([left, right], [first, second, ..]) => (*left, *right) = (*first, *second),
                ([place], [wrap, ..]) => *place = *wrap,
                (places, wraps) => places.copy_from_slice(&wraps[..places.len()]),
            }
            at += item.wrap_bytes();
            implied = item.implies();
        }
        out[at..].fill(0);
    }
}
