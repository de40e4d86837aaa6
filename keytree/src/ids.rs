//! Positions in a key tree, and how a tree is cut into units and stripes.

use std::fmt;
use std::ops::RangeInclusive;

/// The tallest tree: a group has at most 2^30 members.
pub const MAX_HEIGHT: u8 = 30;

/// A leaf of the tree, counted from 0. A member keeps its slot for as long as it is a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

/// The number of one state of a group. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The epoch after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One of a node's two children.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left = 0,
    Right = 1,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    #[must_use]
    pub fn other(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }

    pub(crate) fn of_index(index: u32) -> Self {
        if index & 1 == 0 {
            Self::Left
        } else {
            Self::Right
        }
    }
}

/// A node, by level (0 at the leaves) and index in that level. It is stored as
/// `(2 * index + 1) << level`, which stays the same when the tree grows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId(u32);

impl NodeId {
    /// The node must lie in a tree of [`MAX_HEIGHT`].
    #[inline]
    pub fn new(level: u8, index: u32) -> Self {
        Self((2 * index + 1) << level)
    }

    /// The node at `level` on the path of `slot`.
    #[inline]
    pub fn above(slot: Slot, level: u8) -> Self {
        Self::new(level, slot.0 >> level)
    }

    /// The inverse of [`Self::to_u32`]; `None` for a number that is no node.
    #[inline]
    pub fn from_u32(number: u32) -> Option<Self> {
        (number != 0 && number >> (MAX_HEIGHT + 1) == 0).then_some(Self(number))
    }

    #[inline]
    pub fn to_u32(self) -> u32 {
        self.0
    }

    #[inline]
    pub fn level(self) -> u8 {
        self.0.trailing_zeros() as u8
    }

    #[inline]
    pub fn index(self) -> u32 {
        self.0 >> self.level() >> 1
    }

    /// The slots below this node.
    #[inline]
    pub fn span(self) -> RangeInclusive<u32> {
        let width = self.0 & self.0.wrapping_neg();
        let first = (self.0 - width) >> 1;
        first..=first + (width - 1)
    }

    #[inline]
    pub fn covers(self, slot: Slot) -> bool {
        self.span().contains(&slot.0)
    }

    /// `None` for the root of the tallest tree.
    #[inline]
    pub fn parent(self) -> Option<Self> {
        Self::from_u32(self.up().0)
    }

    /// The parent of a node that is known to have one.
    #[inline]
    pub(crate) fn up(self) -> Self {
        let width = self.0 & self.0.wrapping_neg();
        Self((self.0 - width) | (width << 1))
    }

    /// The other child of this node's parent.
    pub(crate) fn sibling(self) -> Self {
        Self::new(self.level(), self.index() ^ 1)
    }

    /// Not for a leaf.
    pub(crate) fn child(self, side: Side) -> Self {
        Self::new(self.level() - 1, 2 * self.index() + side as u32)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.level(), self.index())
    }
}

/// How a tree is cut up for the workers. A unit is an aligned subtree; units are dealt in turn
/// onto stripes, and a stripe is one job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    unit_height: u8,
    stripes: u16,
}

impl Geometry {
    /// The keys of a unit of this height fill one huge page.
    pub const UNIT_HEIGHT: u8 = 15;

    /// `None` unless units are 1 to 15 high and `stripes` is a power of two up to 128.
    pub fn new(unit_height: u8, stripes: u16) -> Option<Self> {
        let fits = (1..=Self::UNIT_HEIGHT).contains(&unit_height)
            && stripes.is_power_of_two()
            && stripes <= 128;
        fits.then_some(Self {
            unit_height,
            stripes,
        })
    }

    pub fn unit_height(self) -> u8 {
        self.unit_height
    }

    pub fn stripes(self) -> u16 {
        self.stripes
    }

    #[inline]
    pub fn unit_of(self, slot: Slot) -> u32 {
        slot.0 >> self.unit_height
    }

    #[inline]
    pub fn stripe_of(self, slot: Slot) -> u16 {
        self.stripe_of_unit(self.unit_of(slot))
    }

    #[inline]
    pub fn stripe_of_unit(self, unit: u32) -> u16 {
        (unit & u32::from(self.stripes - 1)) as u16
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self {
            unit_height: Self::UNIT_HEIGHT,
            stripes: 16,
        }
    }
}
