//! What a scheme sends: one record for each changed node that still has members below it.

use rekey_crypto::Wrap;

use crate::{NodeId, Side};

/// Seven bits that say what happened at a node, and so which wraps its record holds. Wraps come
/// in the order left, right, blinding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks(u8);

impl Marks {
    /// Both sides have members, and each is sent a wrap.
    pub(crate) const WRAPS_FOR_BOTH: Self = Self(0x0f);
    /// Some side is sent a wrap, if [`Self::has`] says so.
    pub(crate) const ANY_WRAP: Self = Self(0x0c);
    /// OFT: the side that is sent a wrap did not change, and its blinded key takes one step.
    pub(crate) const STEP: Self = Self(0x10);
    /// OFT: a third wrap holds the value that the unchanged half re-blinds with.
    pub(crate) const REBLIND: Self = Self(0x20);
    /// With `REBLIND`: the unchanged half is the right one.
    pub(crate) const REBLIND_RIGHT: Self = Self(0x40);

    /// `None` if the eighth bit is set.
    #[inline]
    pub fn from_bits(bits: u8) -> Option<Self> {
        (bits < 0x80).then_some(Self(bits))
    }

    #[inline]
    pub fn bits(self) -> u8 {
        self.0
    }

    /// How many wraps the record holds: 0 to 3.
    #[inline]
    pub fn wraps(self) -> usize {
        usize::from((self.0 >> 2 & 1) + (self.0 >> 3 & 1) + (self.0 >> 5 & 1))
    }

    /// Whether members are left on `side`.
    pub fn is_occupied(self, side: Side) -> bool {
        self.has(Self(1 << side as u8))
    }

    /// Whether the record holds a wrap for the members on `side`. A leaf's wrap counts as left.
    pub fn has_wrap_for(self, side: Side) -> bool {
        self.has(Self::wrap_for(side))
    }

    /// The half that re-blinds, for which the last wrap is meant.
    pub fn reblinded(self) -> Option<Side> {
        let side = if self.has(Self::REBLIND_RIGHT) {
            Side::Right
        } else {
            Side::Left
        };
        self.has(Self::REBLIND).then_some(side)
    }

    /// `sides` has bit 0 for the left side and bit 1 for the right.
    pub(crate) fn occupied(sides: u8) -> Self {
        Self(sides)
    }

    pub(crate) fn wrap_for(side: Side) -> Self {
        Self(4 << side as u8)
    }

    pub(crate) fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    pub(crate) fn without(self, mark: Self) -> Self {
        Self(self.0 & !mark.0)
    }

    pub(crate) fn add(&mut self, mark: Self) {
        self.0 |= mark.0;
    }
}

/// The last byte of the nonce of a record's wrap, by the wrap's place in the record. In one epoch
/// a key makes at most one wrap for each level and kind, so its nonces differ.
#[inline]
pub fn purpose(node: NodeId, place: usize) -> u8 {
    node.level() | if place == 2 { BLINDING_PURPOSE } else { 0 }
}

pub(crate) const BLINDING_PURPOSE: u8 = 0x20;

/// A changed node. Its wraps are `marks.wraps()` entries of [`Records::wraps`] from `first_wrap`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub node: NodeId,
    pub marks: Marks,
    pub first_wrap: u32,
}

/// A record with its wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordRef<'a> {
    pub node: NodeId,
    pub marks: Marks,
    pub wraps: &'a [Wrap],
}

impl<'a> RecordRef<'a> {
    pub(crate) fn wrap_for(self, side: Side) -> Option<&'a Wrap> {
        let place = usize::from(side == Side::Right && self.marks.has_wrap_for(Side::Left));
        self.wraps
            .get(place)
            .filter(|_| self.marks.has_wrap_for(side))
    }
}

/// Records in post-order (children before their parent, left before right), with their wraps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Records {
    pub records: Vec<Record>,
    pub wraps: Vec<Wrap>,
}

impl Records {
    /// Empties both lists and keeps their memory.
    pub fn clear(&mut self) {
        self.records.clear();
        self.wraps.clear();
    }

    #[inline]
    pub fn get(&self, record: &Record) -> RecordRef<'_> {
        let wraps = &self.wraps[record.first_wrap as usize..][..record.marks.wraps()];
        RecordRef {
            node: record.node,
            marks: record.marks,
            wraps,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = RecordRef<'_>> {
        self.records.iter().map(|record| self.get(record))
    }

    /// Appends a copy of `record`.
    pub fn push(&mut self, record: RecordRef<'_>) {
        let first_wrap = self.wraps.len() as u32;
        self.records.push(Record {
            node: record.node,
            marks: record.marks,
            first_wrap,
        });
        self.wraps.extend_from_slice(record.wraps);
    }
}
