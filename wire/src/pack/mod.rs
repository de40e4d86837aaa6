//! The gateway's side of an epoch: from records to packets that are ready to send.
//!
//! Each stripe is packed on its own, unless it is small. Then one worker finishes the epoch. The
//! bytes depend on the records alone, never on which worker packed what. With buffers reused,
//! only the signature allocates, and each wrap is copied once.

mod item;
mod layers;
mod runs;
mod stream;

use std::borrow::Borrow;
use std::ops::Range;
use std::time::{Duration, Instant};

use rekey_crypto::Kernel;
use rekey_keytree::{Epoch, Record, Records};

use crate::head::{HEAD_OVERHEAD_BYTES, write_head_fields};
use crate::items::WRAP_BYTES;
use crate::striping::MIN_PACKETS_ON_ONE_LANE;
use crate::{EpochInfo, GroupId, Kind, Layout, Link, ParityEncoder, Prefix, Signer, StreamId};
use item::{Item, Sources, Tally};
use layers::{Scratch, Writer};
use runs::Segment;
pub use runs::StripeRecords;
pub use stream::Stream;

/// One worker's means to pack, for any group.
pub struct Packer {
    layout: Layout,
    kernel: Kernel,
    encoder: ParityEncoder,
    scratch: Scratch,
    units: Vec<Unit>,
    segments: Vec<Segment>,
    stopwatch: Stopwatch,
}

/// The parts of an epoch that are left for [`Packer::finish`].
#[derive(Debug)]
pub struct Remainder<'a, R> {
    /// The link of each stripe that has its own stream, in any order.
    pub links: &'a [Link],
    /// The records of each loose stripe, in any order.
    pub loose: &'a [R],
    pub top: &'a Records,
}

/// Where a packer's time went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spent {
    pub packing: Duration,
    pub hashing: Duration,
    pub parity: Duration,
    pub signing: Duration,
}

impl Packer {
    pub fn new(layout: Layout, kernel: Kernel) -> Self {
        let encoder = ParityEncoder::new(layout);
        Self {
            layout,
            kernel,
            encoder,
            scratch: Scratch::default(),
            units: Vec::new(),
            segments: Vec::new(),
            stopwatch: Stopwatch::default(),
        }
    }

    /// Makes the packer time its work by `clock`, which it reads a few times for each block.
    #[must_use]
    pub fn with_clock(mut self, clock: fn() -> Instant) -> Self {
        self.stopwatch.clock = Some((clock, clock()));
        self
    }

    /// The time spent since the last call: all zeros without a clock.
    pub fn take_spent(&mut self) -> Spent {
        std::mem::take(&mut self.stopwatch.spent)
    }

    /// Whether a stripe's records are too few for a stream where there is only one lane.
    pub fn stays_loose(&self, records: &Records) -> bool {
        record_bytes(records) < MIN_PACKETS_ON_ONE_LANE * self.layout.body_bytes()
    }

    /// Packs a whole stripe as one stream into `buffer`, whose old contents do not matter.
    pub fn pack_stripe(
        &mut self,
        group: GroupId,
        epoch: Epoch,
        stripe: u16,
        records: &Records,
        buffer: Vec<u8>,
    ) -> (Stream, Link) {
        self.pack_stream(
            group,
            epoch,
            stripe,
            records,
            records.records.iter(),
            buffer,
        )
    }

    /// `chosen` are some of `records`, in their order.
    fn pack_stream<'a>(
        &mut self,
        group: GroupId,
        epoch: Epoch,
        stripe: u16,
        records: &Records,
        chosen: impl Iterator<Item = &'a Record>,
        buffer: Vec<u8>,
    ) -> (Stream, Link) {
        let sources = Sources::<Records> {
            stripes: &[],
            last: records,
        };
        let (mut writer, _) = self.begin(group, epoch, StreamId(stripe), sources, buffer);
        writer.pack_run(chosen.map(|record| Item::record(record, 0)));
        // What is left fits one packet, which is the stream's last.
        writer.pack_waiting(0);
        let stream = writer.finish();
        (stream, self.scratch.links[self.scratch.links.len() - 1])
    }

    /// Packs the rest of an epoch. Replaces `head` with the signed head, and returns the head
    /// stream, which lies in `buffer`.
    pub fn finish<R: Borrow<Records>>(
        &mut self,
        info: &EpochInfo,
        remainder: Remainder<'_, R>,
        signer: &Signer,
        head: &mut Vec<u8>,
        buffer: Vec<u8>,
    ) -> Stream {
        let (Remainder { links, loose, top }, layout) = (remainder, self.layout);
        let sources = Sources {
            stripes: loose,
            last: top,
        };
        let (mut writer, units) =
            self.begin(info.group, info.epoch, StreamId::HEAD, sources, buffer);
        writer.scratch.links.extend_from_slice(links);
        writer
            .scratch
            .links
            .sort_unstable_by_key(|link| link.stream);

        sort_units(loose, info.geometry.unit_height(), units);
        writer.pack_run(units.drain(..).flat_map(|(_, source, range)| {
            loose[source].borrow().records[range]
                .iter()
                .map(move |record| Item::record(record, source))
        }));
        writer
            .scratch
            .waiting
            .extend((0..links.len()).map(Item::link));
        writer.pack_run(
            top.records
                .iter()
                .map(|record| Item::record(record, loose.len())),
        );
        writer.reduce(0, layout.packet_bytes() - HEAD_OVERHEAD_BYTES);

        head.clear();
        write_head_fields(info, layout, writer.stream.data_packets, head);
        let (fields_bytes, tally) = (head.len(), Tally::of(&writer.scratch.waiting));
        head.resize(fields_bytes + tally.bytes, 0);
        writer.sources.write(
            &writer.scratch.waiting,
            tally,
            &writer.scratch.links,
            &mut head[fields_bytes..],
        );
        let stream = writer.finish();
        signer.sign(head);
        self.stopwatch.lap(|spent| &mut spent.signing);
        stream
    }

    fn begin<'a, R>(
        &'a mut self,
        group: GroupId,
        epoch: Epoch,
        id: StreamId,
        sources: Sources<'a, R>,
        buffer: Vec<u8>,
    ) -> (Writer<'a, R>, &'a mut Vec<Unit>) {
        let Self {
            layout,
            kernel,
            encoder,
            scratch,
            units,
            stopwatch,
            ..
        } = self;
        stopwatch.restart();
        scratch.links.clear();
        scratch.waiting.clear();
        let stream = Stream {
            id,
            layout: *layout,
            buffer,
            data_packets: 0,
        };
        let prefix = Prefix {
            kind: Kind::Data,
            group,
            epoch,
        };
        (
            Writer {
                stream,
                prefix,
                sources,
                kernel: *kernel,
                encoder,
                unhashed: 0,
                scratch,
                stopwatch,
            },
            units,
        )
    }
}

/// About what `records` take in packets.
fn record_bytes(records: &Records) -> usize {
    records.records.len() + records.wraps.len() * WRAP_BYTES
}

/// A unit's number, the place of its stripe among the loose ones, and its records there.
type Unit = (u32, usize, Range<usize>);

fn sort_units<R: Borrow<Records>>(loose: &[R], unit_height: u8, units: &mut Vec<Unit>) {
    // In post-order the last slots never fall, even among records above the units.
    let unit_of = |record: &Record| record.node.span().end() >> unit_height;
    for (source, records) in loose.iter().enumerate() {
        let (records, mut start) = (&records.borrow().records, 0);
        while let Some(unit) = records.get(start).map(unit_of) {
            let end = start
                + records[start..]
                    .partition_point(|record| unit_of(record) == unit)
                    .max(1);
            units.push((unit, source, start..end));
            start = end;
        }
    }
    units.sort_unstable_by_key(|&(unit, ..)| unit);
}

#[derive(Default)]
struct Stopwatch {
    /// The clock, and its last reading.
    clock: Option<(fn() -> Instant, Instant)>,
    spent: Spent,
}

impl Stopwatch {
    fn restart(&mut self) -> Duration {
        let Some((clock, last)) = &mut self.clock else {
            return Duration::ZERO;
        };
        let before = std::mem::replace(last, clock());
        last.saturating_duration_since(before)
    }

    fn lap(&mut self, account: impl FnOnce(&mut Spent) -> &mut Duration) {
        let elapsed = self.restart();
        *account(&mut self.spent) += elapsed;
    }
}
