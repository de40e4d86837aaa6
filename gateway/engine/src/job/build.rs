//! Building a committed epoch: each stripe's keys and packets, then the top and the signed head.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_keytree::{RealKeys, Records, Stripe, Tree, UnitRoot};
use rekey_wire::{EpochInfo, GroupId, Link, Remainder, Spent, Stream, StripeRecords, Striping};

use super::{MAX_SPARE_BYTES, WorkerBuffers};
use crate::metrics::Stage;
use crate::state::{Capture, EpochSummary, GroupDefinition, Logged, Piece};
use crate::transmission::Transmission;

/// One stripe of a large epoch.
pub(crate) struct StripeJob {
    pub group: GroupId,
    pub striping: Striping,
    pub logged: Arc<Logged>,
    pub stripe: Stripe,
    /// The second pass of an OFT epoch, which makes no packets.
    pub reblinding: bool,
}

/// A stripe that has been built, and its part of the epoch.
pub(crate) struct Part {
    stripe: Stripe,
    output: StripeOutput,
    pub reblinding: bool,
}

/// What stripes have made so far.
#[derive(Default)]
struct StripeOutput {
    unit_roots: Vec<UnitRoot>,
    streams: Vec<(Stream, Link)>,
    loose: Vec<Records>,
    wraps: usize,
    keys: Duration,
    spent: Spent,
}

/// The end of a round. It builds the stripes that are still in `tree`, so a small epoch is this
/// one job.
pub(crate) struct Finish {
    pub definition: Arc<GroupDefinition>,
    pub striping: Striping,
    pub tree: Tree,
    pub parts: Vec<Part>,
    pub latest: EpochSummary,
    pub logged: Option<Arc<Logged>>,
    pub reblinding: bool,
    pub capture: Option<Capture>,
}

pub(crate) struct Built {
    pub tree: Tree,
    pub latest: EpochSummary,
    pub transmission: Option<Transmission>,
    pub piece: Option<Piece>,
}

impl StripeJob {
    pub fn run(mut self, buffers: &mut WorkerBuffers) -> Part {
        let mut output = StripeOutput::default();
        let mut keys = RealKeys::new(buffers.resources.kernel, &self.logged.seed);
        if self.reblinding {
            output.reblind(&self.logged, &mut self.stripe, &mut keys, buffers);
        } else {
            output.build(
                self.group,
                self.striping,
                &self.logged,
                &mut self.stripe,
                &mut keys,
                buffers,
            );
            output.spent = buffers.packer.take_spent();
        }
        Part {
            stripe: self.stripe,
            output,
            reblinding: self.reblinding,
        }
    }
}

impl Finish {
    pub fn run(mut self, buffers: &mut WorkerBuffers) -> Built {
        let transmission = match self.logged.take() {
            Some(logged) if self.reblinding => {
                self.reblind(&logged, buffers);
                None
            }
            logged => logged.map(|logged| self.build(&logged, buffers)),
        };
        let piece = self.capture.map(|capture| {
            let started = Instant::now();
            let piece = capture.complete(&self.definition, self.latest, &self.tree);
            buffers
                .resources
                .metrics
                .stage(Stage::Snapshot, started.elapsed());
            piece
        });
        Built {
            tree: self.tree,
            latest: self.latest,
            transmission,
            piece,
        }
    }

    /// Takes back the stripes that were built elsewhere, with what they made.
    fn gather(&mut self, output: &mut StripeOutput) {
        for part in self.parts.drain(..) {
            self.tree.stripes.push(part.stripe);
            output.absorb(part.output);
        }
        self.tree.stripes.sort_unstable_by_key(Stripe::index);
    }

    fn reblind(&mut self, logged: &Logged, buffers: &mut WorkerBuffers) {
        let mut keys = RealKeys::new(buffers.resources.kernel, &logged.seed);
        let mut output = StripeOutput::default();
        for stripe in &mut self.tree.stripes {
            output.reblind(logged, stripe, &mut keys, buffers);
        }
        self.gather(&mut output);
        self.tree.top.take_reblinded(&mut output.unit_roots);
        buffers.resources.metrics.stage(Stage::Keys, output.keys);
    }

    fn build(&mut self, logged: &Logged, buffers: &mut WorkerBuffers) -> Transmission {
        let (group, batch) = (self.definition.id, &logged.batch);
        let mut keys = RealKeys::new(buffers.resources.kernel, &logged.seed);
        let mut output = StripeOutput::default();
        for stripe in self
            .tree
            .stripes
            .iter_mut()
            .filter(|stripe| stripe.load(batch) > 0)
        {
            output.build(group, self.striping, logged, stripe, &mut keys, buffers);
        }
        self.gather(&mut output);
        output
            .streams
            .sort_unstable_by_key(|(stream, _)| stream.id());
        let (streams, links): (Vec<_>, Vec<_>) = output.streams.drain(..).unzip();

        let WorkerBuffers {
            resources,
            bench,
            packer,
            records: top,
            head,
        } = buffers;
        let started = Instant::now();
        top.clear();
        let root = self
            .tree
            .top
            .apply(batch, &mut output.unit_roots, &mut keys, bench, Some(top));
        self.latest = EpochSummary::after(group, logged, keys.salt(), root.as_ref());
        output.keys += started.elapsed();

        let EpochSummary {
            epoch,
            members,
            height,
            salt,
            fingerprint,
            ..
        } = self.latest;
        let (scheme, geometry) = (self.definition.scheme, self.striping.head());
        let info = EpochInfo {
            group,
            epoch,
            scheme,
            height,
            geometry,
            members,
            salt,
            fingerprint,
        };
        let remainder = Remainder {
            links: &links,
            loose: &output.loose,
            top,
        };
        // Most head streams have a few packets or none, and would only hold a large buffer up.
        let buffer = if output.loose.len() > 4 {
            resources.spare_buffers.pop()
        } else {
            None
        };
        let head_stream = packer.finish(
            &info,
            remainder,
            &resources.signer,
            head,
            buffer.unwrap_or_default(),
        );
        output.add_spent(packer.take_spent());
        for records in output
            .loose
            .drain(..)
            .filter(|records| 48 * records.wraps.capacity() <= MAX_SPARE_BYTES)
        {
            let _ = resources.spare_records.push(records);
        }

        let Spent {
            packing,
            hashing,
            parity,
            signing,
        } = output.spent;
        let stages = [
            Stage::Keys,
            Stage::Pack,
            Stage::Hash,
            Stage::Parity,
            Stage::Sign,
        ];
        for (stage, spent) in
            stages
                .into_iter()
                .zip([output.keys, packing, hashing, parity, signing])
        {
            resources.metrics.stage(stage, spent);
        }
        let mut sent = Transmission::packets(
            group,
            &resources.addresses,
            resources.layout,
            head,
            head_stream,
            streams,
        );
        sent.epoch = Some((epoch, height));
        sent.totals.epochs = 1;
        sent.totals.member_bytes = sent.busiest_member_bytes();
        sent.totals.wraps = (output.wraps + top.wraps.len()) as u64;
        sent
    }
}

impl StripeOutput {
    fn build(
        &mut self,
        group: GroupId,
        striping: Striping,
        logged: &Logged,
        stripe: &mut Stripe,
        keys: &mut RealKeys,
        buffers: &mut WorkerBuffers,
    ) {
        let WorkerBuffers {
            resources,
            bench,
            packer,
            records,
            ..
        } = buffers;
        let started = Instant::now();
        records.clear();
        stripe.rekey(
            &logged.batch,
            keys,
            bench,
            Some(records),
            &mut self.unit_roots,
        );
        self.keys += started.elapsed();
        self.wraps += records.wraps.len();
        let from = StripeRecords {
            group,
            epoch: logged.batch.epoch,
            striping,
            stripe: stripe.index(),
            records,
            least_stream_bytes: striping.least_stream_bytes(resources.layout, &logged.batch),
        };
        let buffer = || resources.spare_buffers.pop().unwrap_or_default();
        let mut loose = resources.spare_records.pop().unwrap_or_default();
        loose.clear();
        packer.pack_runs(from, buffer, &mut self.streams, &mut loose);
        if loose.records.is_empty() {
            let _ = resources.spare_records.push(loose);
        } else {
            self.loose.push(loose);
        }
    }

    fn reblind(
        &mut self,
        logged: &Logged,
        stripe: &mut Stripe,
        keys: &mut RealKeys,
        buffers: &mut WorkerBuffers,
    ) {
        let started = Instant::now();
        stripe.reblind(
            &logged.batch,
            keys,
            &mut buffers.bench,
            &mut self.unit_roots,
        );
        self.keys += started.elapsed();
    }

    fn absorb(&mut self, other: Self) {
        self.unit_roots.extend(other.unit_roots);
        self.streams.extend(other.streams);
        self.loose.extend(other.loose);
        self.wraps += other.wraps;
        self.keys += other.keys;
        self.add_spent(other.spent);
    }

    fn add_spent(&mut self, more: Spent) {
        self.spent.packing += more.packing;
        self.spent.hashing += more.hashing;
        self.spent.parity += more.parity;
        self.spent.signing += more.signing;
    }
}
