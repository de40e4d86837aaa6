//! Building a committed epoch: each stripe's keys and packets, then the top and the signed head.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_keytree::{Crown, Geometry, RealKeys, Records, Stripe, Tree};
use rekey_wire::{EpochInfo, GroupId, Link, Remainder, Spent, Stream};

use super::{MAX_SPARE_BYTES, Tools};
use crate::engine::metrics::Stage;
use crate::engine::transmission::Transmission;
use crate::state::{Capture, Charter, Latest, Logged, Piece};

/// One stripe of a large epoch.
pub(crate) struct StripeJob {
    pub group: GroupId,
    pub logged: Arc<Logged>,
    pub stripe: Stripe,
}

/// A stripe that has been built, and its share of the epoch.
pub(crate) struct Part {
    stripe: Stripe,
    share: Share,
}

/// What stripes have made so far.
#[derive(Default)]
struct Share {
    crowns: Vec<Crown>,
    streams: Vec<(u16, Stream)>,
    links: Vec<Link>,
    loose: Vec<Records>,
    wraps: usize,
    keys: Duration,
    spent: Spent,
}

/// The end of a round. It builds the stripes that are still in `tree`, so a small epoch is this
/// one job.
pub(crate) struct Finish {
    pub charter: Arc<Charter>,
    pub geometry: Geometry,
    pub tree: Tree,
    pub parts: Vec<Part>,
    pub latest: Latest,
    pub logged: Option<Arc<Logged>>,
    pub capture: Option<Capture>,
}

pub(crate) struct Built {
    pub tree: Tree,
    pub latest: Latest,
    pub transmission: Option<Transmission>,
    pub piece: Option<Piece>,
}

impl StripeJob {
    pub fn run(mut self, tools: &mut Tools) -> Part {
        let mut share = Share::default();
        let mut keys = RealKeys::new(tools.shop.kernel, &self.logged.seed);
        share.build(self.group, &self.logged, &mut self.stripe, &mut keys, tools);
        share.spent = tools.packer.take_spent();
        Part {
            stripe: self.stripe,
            share,
        }
    }
}

impl Finish {
    pub fn run(mut self, tools: &mut Tools) -> Built {
        let transmission = self.logged.take().map(|logged| self.build(&logged, tools));
        let piece = self.capture.map(|capture| {
            let started = Instant::now();
            let piece = capture.complete(&self.charter, self.latest, &self.tree);
            tools.shop.metrics.stage(Stage::Snapshot, started.elapsed());
            piece
        });
        Built {
            tree: self.tree,
            latest: self.latest,
            transmission,
            piece,
        }
    }

    fn build(&mut self, logged: &Logged, tools: &mut Tools) -> Transmission {
        let (group, batch) = (self.charter.id, &logged.batch);
        let mut keys = RealKeys::new(tools.shop.kernel, &logged.seed);
        let mut share = Share::default();
        for stripe in self
            .tree
            .stripes
            .iter_mut()
            .filter(|stripe| stripe.load(batch) > 0)
        {
            share.build(group, logged, stripe, &mut keys, tools);
        }
        for part in self.parts.drain(..) {
            self.tree.stripes.push(part.stripe);
            share.absorb(part.share);
        }
        self.tree.stripes.sort_unstable_by_key(Stripe::index);
        share.streams.sort_unstable_by_key(|&(stripe, _)| stripe);

        let Tools {
            shop,
            bench,
            packer,
            records: top,
            head,
        } = tools;
        let started = Instant::now();
        top.clear();
        let root = self
            .tree
            .top
            .apply(batch, &mut share.crowns, &mut keys, bench, Some(top));
        self.latest = Latest::after(group, logged, keys.salt(), root.as_ref());
        share.keys += started.elapsed();

        let Latest {
            epoch,
            members,
            height,
            salt,
            fingerprint,
            ..
        } = self.latest;
        let (scheme, geometry) = (self.charter.scheme, self.geometry);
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
            links: &share.links,
            loose: &share.loose,
            top,
        };
        // Most head streams have a few packets or none, and would only hold a large buffer up.
        let buffer = if share.loose.len() > 4 {
            shop.spare_buffers.pop()
        } else {
            None
        };
        let head_stream = packer.finish(
            &info,
            remainder,
            &shop.signer,
            head,
            buffer.unwrap_or_default(),
        );
        share.add_spent(packer.take_spent());
        for records in share
            .loose
            .drain(..)
            .filter(|records| 48 * records.wraps.capacity() <= MAX_SPARE_BYTES)
        {
            let _ = shop.spare_records.push(records);
        }

        let Spent {
            packing,
            hashing,
            parity,
            signing,
        } = share.spent;
        let stages = [
            Stage::Keys,
            Stage::Pack,
            Stage::Hash,
            Stage::Parity,
            Stage::Sign,
        ];
        for (stage, spent) in stages
            .into_iter()
            .zip([share.keys, packing, hashing, parity, signing])
        {
            shop.metrics.stage(stage, spent);
        }
        let mut sent = Transmission::packets(
            group,
            &shop.addresses,
            shop.layout,
            head,
            head_stream,
            share.streams,
        );
        sent.epoch = Some((epoch, height));
        sent.totals.epochs = 1;
        sent.totals.wraps = (share.wraps + top.wraps.len()) as u64;
        sent
    }
}

impl Share {
    fn build(
        &mut self,
        group: GroupId,
        logged: &Logged,
        stripe: &mut Stripe,
        keys: &mut RealKeys,
        tools: &mut Tools,
    ) {
        let Tools {
            shop,
            bench,
            packer,
            records,
            ..
        } = tools;
        let started = Instant::now();
        records.clear();
        stripe.apply(&logged.batch, keys, bench, Some(records), &mut self.crowns);
        self.keys += started.elapsed();
        self.wraps += records.wraps.len();
        if !packer.stays_loose(records) {
            let buffer = shop.spare_buffers.pop().unwrap_or_default();
            let (stream, link) =
                packer.pack_stripe(group, logged.batch.epoch, stripe.index(), records, buffer);
            self.streams.push((stripe.index(), stream));
            self.links.push(link);
        } else if !records.records.is_empty() {
            self.loose.push(std::mem::replace(
                records,
                shop.spare_records.pop().unwrap_or_default(),
            ));
        }
    }

    fn absorb(&mut self, other: Self) {
        self.crowns.extend(other.crowns);
        self.streams.extend(other.streams);
        self.links.extend(other.links);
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
