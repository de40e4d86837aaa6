//! A small stand-in for a record or a link while it looks for a packet, and its final bytes.

use std::borrow::Borrow;

use rekey_keytree::{Marks, NodeId, Record, Records};

use crate::Link;
use crate::items::{COUNT_BYTES, EXPLICIT_NODE, LINK_BYTES, WRAP_BYTES};

#[derive(Clone, Copy)]
pub(super) enum Item {
    /// Its wraps stay in source number `source` until its packet is written.
    Record {
        node: NodeId,
        first_wrap: u32,
        marks: Marks,
        source: u16,
    },
    /// `index` is into the packer's links, where the hash is filled in once the layer is written.
    Link { index: u32 },
}

impl Item {
    #[inline]
    pub fn record(record: &Record, source: usize) -> Self {
        let Record {
            node,
            marks,
            first_wrap,
        } = *record;
        Self::Record {
            node,
            first_wrap,
            marks,
            source: source as u16,
        }
    }

    /// The first and last slot that need it.
    #[inline]
    pub fn span(self, links: &[Link]) -> (u32, u32) {
        match self {
            Self::Record { node, .. } => node.span().into_inner(),
            Self::Link { index } => (
                links[index as usize].first_slot,
                links[index as usize].last_slot,
            ),
        }
    }
}

/// The size of a list of items as it grows.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    pub bytes: usize,
    links: usize,
    /// The node that the next record need not name.
    implied: Option<NodeId>,
}

impl Tally {
    pub const EMPTY: Self = Self {
        bytes: COUNT_BYTES,
        links: 0,
        implied: None,
    };

    pub fn of(items: &[Item]) -> Self {
        items
            .iter()
            .fold(Self::EMPTY, |tally, &item| tally.with(item))
    }

    #[inline]
    pub fn with(self, item: Item) -> Self {
        match item {
            Item::Link { .. } => Self {
                bytes: self.bytes + LINK_BYTES,
                links: self.links + 1,
                ..self
            },
            Item::Record { node, marks, .. } => {
                let bytes =
                    1 + 4 * usize::from(self.implied != Some(node)) + marks.wraps() * WRAP_BYTES;
                Self {
                    bytes: self.bytes + bytes,
                    implied: node.parent(),
                    ..self
                }
            }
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
    fn get(&self, source: u16) -> &Records {
        self.stripes
            .get(usize::from(source))
            .map_or(self.last, R::borrow)
    }

    /// Writes `items`, whose tally is given, and pads the rest of `out` with zeros.
    #[inline]
    pub fn write(&self, items: &[Item], tally: Tally, links: &[Link], out: &mut [u8]) {
        out[..2].copy_from_slice(&(tally.links as u16).to_be_bytes());
        out[2..COUNT_BYTES].copy_from_slice(&((items.len() - tally.links) as u16).to_be_bytes());
        let (mut link_at, mut at, mut implied) =
            (COUNT_BYTES, COUNT_BYTES + tally.links * LINK_BYTES, None);
        for &item in items {
            match item {
                Item::Link { index } => {
                    out[link_at..][..LINK_BYTES].copy_from_slice(&links[index as usize].to_bytes());
                    link_at += LINK_BYTES;
                }
                Item::Record {
                    node,
                    first_wrap,
                    marks,
                    source,
                } => {
                    let explicit = implied != Some(node);
                    out[at] = marks.bits() | if explicit { EXPLICIT_NODE } else { 0 };
                    // Whether a node is named is as good as random, so it is written without a
                    // branch, and overwritten by what follows if it is not needed.
                    if let Some(field) = out.get_mut(at + 1..at + 5) {
                        field.copy_from_slice(&node.to_u32().to_be_bytes());
                    }
                    at += 1 + 4 * usize::from(explicit);
                    for wrap in &self.get(source).wraps[first_wrap as usize..][..marks.wraps()] {
                        out[at..][..WRAP_BYTES].copy_from_slice(wrap);
                        at += WRAP_BYTES;
                    }
                    implied = node.parent();
                }
            }
        }
        out[at..].fill(0);
    }
}
