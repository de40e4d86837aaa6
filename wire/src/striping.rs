//! Which lane a slot listens to, and which of an epoch's records are worth sending there.
//!
//! Workers rekey units of 2^15 slots, which would leave a group of 2^18 with eight lanes. So a unit
//! may be cut into **runs**, which are dealt onto the lanes in turn. A head gives the runs as its
//! units, so members need not know the difference.

use rekey_keytree::{Batch, Geometry, Slot};

use crate::Layout;

/// With one lane a stream saves members nothing, and a shorter one would spend too much on its last
/// packet and its parity.
pub(crate) const MIN_PACKETS_ON_ONE_LANE: usize = 20;
/// A stream has at least three packets with its parity, which is more than this many changes add to
/// the head stream.
const FEW_CHANGES: usize = 3;

/// How one group's slots are dealt onto workers, streams and lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Striping {
    tree: Geometry,
    head: Geometry,
    lanes: u16,
}

impl Striping {
    /// The most runs in a unit.
    pub const MAX_RUNS: u16 = 16;

    /// The stripes to keep a tree in, so that each lane is packed by one worker. Few lanes must not
    /// mean few jobs, so a lane may carry several streams.
    pub fn tree_stripes(runs: u16, lanes: u16) -> u16 {
        (lanes.max(16) / runs.max(1)).max(8)
    }

    /// `runs` is how many a unit has. `None` unless it and `lanes` are powers of two that leave at
    /// most 128 streams, and at least one for each lane.
    pub fn new(tree: Geometry, runs: u16, lanes: u16) -> Option<Self> {
        let levels = runs.checked_ilog2().filter(|_| runs.is_power_of_two())? as u8;
        let streams = tree.stripes().checked_mul(runs)?;
        let head = Geometry::new(tree.unit_height().checked_sub(levels)?, streams)?;
        (runs <= Self::MAX_RUNS && lanes.is_power_of_two() && lanes <= streams).then_some(Self {
            tree,
            head,
            lanes,
        })
    }

    pub fn tree(self) -> Geometry {
        self.tree
    }

    /// What heads say.
    pub fn head(self) -> Geometry {
        self.head
    }

    pub fn lane_of(self, slot: Slot) -> u16 {
        self.lane_of_stream(self.head.stripe_of(slot))
    }

    pub fn lane_of_stream(self, stream: u16) -> u16 {
        stream % self.lanes
    }

    /// The lanes below this number are those that a tree of `height` has slots on.
    pub fn lanes_in_use(self, height: u8) -> u16 {
        let runs = 1u32 << height.saturating_sub(self.head.unit_height());
        runs.min(self.lanes.into()) as u16
    }

    /// The bytes of records from which a stream on a lane costs members less than the head stream,
    /// which all of them receive. A stream adds about two packets of padding and parity to one lane,
    /// and spares the other lanes its contents.
    pub fn least_stream_bytes(self, layout: Layout, batch: &Batch) -> usize {
        match usize::from(self.lanes_in_use(batch.height)) {
            others @ 2.. if batch.changes.len() > FEW_CHANGES => {
                2 * layout.body_bytes() / (others - 1)
            }
            _ => MIN_PACKETS_ON_ONE_LANE * layout.body_bytes(),
        }
    }

    pub(crate) fn runs(self) -> u16 {
        self.head.stripes() / self.tree.stripes()
    }
}
