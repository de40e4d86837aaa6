//! Deals the records of one stripe of the tree onto its runs' streams.
//!
//! A unit's levels above its runs concern several lanes. In a busy epoch each of those gets a copy,
//! which costs a member a few records, where the head stream would bring it every unit's.

use std::ops::Range;

use rekey_keytree::{Epoch, Record, Records, Slot};

use super::{Packer, Stream, record_bytes};
use crate::{GroupId, Link, Striping};

/// One stripe of the tree after an epoch.
#[derive(Clone, Copy, Debug)]
pub struct StripeRecords<'a> {
    pub group: GroupId,
    pub epoch: Epoch,
    pub striping: Striping,
    pub stripe: u16,
    pub records: &'a Records,
    /// From [`Striping::least_stream_bytes`].
    pub least_stream_bytes: usize,
}

/// Neighbouring records that concern the same runs.
pub(super) struct Segment {
    records: Range<usize>,
    /// One bit for each run of a unit.
    runs: u16,
}

impl Segment {
    fn is_shared(&self) -> bool {
        !self.runs.is_power_of_two()
    }
}

impl Packer {
    /// Packs each stream that has enough to send into a buffer from `buffer`, and adds it to
    /// `packed`. Adds the records that are left for [`Self::finish`] to `loose`.
    pub fn pack_runs(
        &mut self,
        from: StripeRecords<'_>,
        mut buffer: impl FnMut() -> Vec<u8>,
        packed: &mut Vec<(Stream, Link)>,
        loose: &mut Records,
    ) {
        let (records, runs) = (from.records, from.striping.runs());
        let mut segments = std::mem::take(&mut self.segments);
        cut(&records.records, from.striping, &mut segments);

        let mut counts = [0; Striping::MAX_RUNS as usize];
        for segment in segments.iter().filter(|segment| !segment.is_shared()) {
            counts[segment.runs.ilog2() as usize] += segment.records.len();
        }
        let is_enough = |count: usize| {
            count > 0
                && count * record_bytes(records) >= from.least_stream_bytes * records.records.len()
        };
        let mut streams = (0..runs)
            .filter(|&run| is_enough(counts[usize::from(run)]))
            .fold(0u16, |streams, run| streams | 1 << run);
        let copies = 2 * streams.count_ones() >= u32::from(runs);
        if copies {
            streams = segments.iter().fold(0, |all, segment| all | segment.runs);
        }
        let on_lanes =
            |segment: &&Segment| segment.runs & streams != 0 && (copies || !segment.is_shared());

        for run in (0..runs).filter(|run| streams >> run & 1 != 0) {
            let own = segments
                .iter()
                .filter(on_lanes)
                .filter(|segment| segment.runs >> run & 1 != 0)
                .flat_map(|segment| &records.records[segment.records.clone()]);
            let id = from.stripe * runs + run;
            packed.push(self.pack_stream(from.group, from.epoch, id, records, own, buffer()));
        }
        for segment in segments.iter().filter(|segment| !on_lanes(segment)) {
            records.records[segment.records.clone()]
                .iter()
                .for_each(|record| loose.push(records.get(record)));
        }
        self.segments = segments;
    }
}

/// In post-order a run's own records lie together, and are followed by those above it.
fn cut(records: &[Record], striping: Striping, segments: &mut Vec<Segment>) {
    let (head, runs) = (striping.head(), u32::from(striping.runs()));
    segments.clear();
    let mut start = 0;
    while let Some(first) = records.get(start) {
        let run = head.unit_of(Slot(*first.node.span().start()));
        let levels_above = first.node.level().saturating_sub(head.unit_height());
        let is_own = |record: &Record| {
            record.node.level() <= head.unit_height()
                && head.unit_of(Slot(*record.node.span().end())) == run
        };
        let end = start + records[start..].partition_point(is_own).max(1);
        segments.push(Segment {
            records: start..end,
            runs: (((1u32 << (1 << levels_above)) - 1) << (run % runs)) as u16,
        });
        start = end;
    }
}
