//! A member's keys on their way through an epoch. Each scheme's member side works on this.

use rekey_crypto::{Salt, Secret, Wrap, unwrap};

use crate::{MAX_HEIGHT, NodeId, RecordRef, Side, Slot};

/// The epoch holds no key for this member: it has left, or it has missed an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the epoch holds no key for this member")]
pub struct ShutOut;

pub(crate) struct Following<'a> {
    pub slot: Slot,
    pub salt: Salt,
    pub individual: Secret,
    pub own: Vec<Secret>,
    pub siblings: Vec<Option<Secret>>,
    pub by_level: [Option<RecordRef<'a>>; MAX_HEIGHT as usize + 1],
}

impl<'a> Following<'a> {
    pub fn height(&self) -> usize {
        self.own.len() - 1
    }

    /// Which child of its parent the member's node at `level` is.
    pub fn side(&self, level: usize) -> Side {
        Side::of_index(NodeId::above(self.slot, level as u8).index())
    }

    pub fn leaf_record(&self) -> Option<RecordRef<'a>> {
        self.by_level[0]
    }

    /// The record of the inner node at `level`, if it changed, and the member's side of it.
    pub fn record(&self, level: usize) -> Result<Option<(RecordRef<'a>, Side)>, ShutOut> {
        let side = self.side(level - 1);
        match self.by_level[level] {
            Some(record) if !record.marks.is_occupied(side) => Err(ShutOut),
            record => Ok(record.map(|record| (record, side))),
        }
    }

    pub fn open(&self, key: &Secret, purpose: u8, wrap: &Wrap) -> Result<Secret, ShutOut> {
        unwrap(key, &self.salt, purpose, wrap).ok_or(ShutOut)
    }
}
