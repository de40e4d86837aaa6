//! A gateway for one group with no threads, sockets or store: the real tree and the real packer.
//! The member's tests and the fuzz targets use it too.

#![allow(dead_code, reason = "each user of this file needs a part of it")]

use std::time::Duration;

use rand::Rng;
use rand::seq::IteratorRandom;
use rekey_crypto::{GroupKey, Kernel, Salt, Secret};
use rekey_keytree::{
    Change, Epoch, Geometry, RealKeys, Records, Scheme, Shape, Slot, Touch, Tree, Workbench,
};
use rekey_wire::sealed::{Header, SenderId, SenderKey};
use rekey_wire::{
    EpochInfo, GroupId, Heartbeat, Layout, Packer, PublicKey, Remainder, Signer, Standing,
    StripeRecords, Striping, Timing, Welcome, catch_up,
};

pub const GROUP: GroupId = GroupId(0x0123_4567_89ab_cdef);
pub const SIGNING_SEED: [u8; 32] = [0x5e; 32];
pub const SENDER: SenderId = SenderId([0x1d; 16]);
pub const TIMING: Timing = Timing {
    activation: Duration::from_millis(250),
    grace: Duration::from_secs(5),
    lifetime: Duration::from_secs(3600),
    heartbeat: Duration::from_secs(1),
};

pub struct Gateway {
    pub signer: Signer,
    pub shape: Shape,
    pub info: EpochInfo,
    pub key: Option<GroupKey>,
    pub key_age: Duration,
    pub timing: Timing,
    /// With it, records go to lanes as a gateway sends them. Without, each large stripe is a stream.
    striping: Option<Striping>,
    least_stream_bytes: usize,
    layout: Layout,
    tree: Tree,
    bench: Workbench,
    packer: Packer,
    /// Reused from stream to stream, stale contents and all.
    buffer: Vec<u8>,
}

/// One epoch as it was sent.
pub struct Sent {
    pub datagrams: Vec<Vec<u8>>,
    /// What went into the packer: each stripe's records, then the top's.
    pub records: Vec<Records>,
}

impl Sent {
    pub fn bytes(&self) -> usize {
        self.datagrams.iter().map(Vec::len).sum()
    }
}

impl Gateway {
    /// A group whose first epoch fills the slots below `members`.
    pub fn new(scheme: Scheme, geometry: Geometry, layout: Layout, members: u32) -> Self {
        let (epoch, salt) = (Epoch(0), Salt([0; 11]));
        let mut gateway = Self {
            signer: Signer::from_seed(&Secret::from_bytes(SIGNING_SEED)),
            shape: Shape::default(),
            info: EpochInfo {
                group: GROUP,
                epoch,
                scheme,
                height: 0,
                geometry,
                members: 0,
                salt,
                fingerprint: None,
            },
            key: None,
            key_age: Duration::ZERO,
            timing: TIMING,
            striping: None,
            least_stream_bytes: 0,
            layout,
            tree: Tree::new(scheme, geometry),
            bench: Workbench::default(),
            packer: Packer::new(layout, Kernel::detect()),
            buffer: Vec::new(),
        };
        gateway.apply((0..members).map(|slot| (slot, Touch::Join)));
        gateway
    }

    /// From the next epoch on. Its tree's geometry must be this gateway's.
    pub fn use_lanes(&mut self, striping: Striping) {
        (self.striping, self.info.geometry) = (Some(striping), striping.head());
    }

    pub fn public_key(&self) -> PublicKey {
        self.signer.public_key()
    }

    /// Runs one epoch. With no changes it is a rotation.
    pub fn apply(&mut self, changes: impl IntoIterator<Item = (u32, Touch)>) -> Sent {
        let mut changes: Vec<_> = changes
            .into_iter()
            .map(|(slot, touch)| Change {
                slot: Slot(slot),
                touch,
            })
            .collect();
        changes.sort();
        let epoch = self.info.epoch.next();
        let batch = self.shape.apply(self.info.scheme, epoch, changes);
        if let Some(striping) = self.striping {
            self.least_stream_bytes = striping.least_stream_bytes(self.layout, &batch);
        }
        let seed = Secret::from_bytes([7; 32]).derive("model epoch", &epoch.0.to_be_bytes());
        let mut keys = RealKeys::new(Kernel::detect(), &seed);

        let (mut records, mut crowns) = (
            vec![Records::default(); self.tree.stripes.len() + 1],
            Vec::new(),
        );
        for (stripe, records) in self.tree.stripes.iter_mut().zip(&mut records) {
            stripe.apply(
                &batch,
                &mut keys,
                &mut self.bench,
                Some(records),
                &mut crowns,
            );
        }
        let root = self.tree.top.apply(
            &batch,
            &mut crowns,
            &mut keys,
            &mut self.bench,
            records.last_mut(),
        );

        let salt = keys.salt();
        self.key = root.map(|root| GroupKey::derive(&root, self.info.group.0, epoch.0, &salt));
        let fingerprint = self.key.as_ref().map(GroupKey::fingerprint);
        self.info = EpochInfo {
            epoch,
            height: batch.height,
            members: batch.members,
            salt,
            fingerprint,
            ..self.info
        };
        Sent {
            datagrams: self.pack(&records),
            records,
        }
    }

    /// Replaces members chosen at random, other than those in `spared`.
    pub fn replace(&mut self, count: usize, spared: &[u32], rng: &mut impl Rng) -> Sent {
        let slots = self
            .shape
            .occupied()
            .map(|slot| slot.0)
            .filter(|slot| !spared.contains(slot));
        let slots = slots.choose_multiple(rng, count);
        self.apply(slots.into_iter().map(|slot| (slot, Touch::Replace)))
    }

    /// The datagrams that carry `records` as the current epoch, in the order they are sent.
    pub fn pack(&mut self, records: &[Records]) -> Vec<Vec<u8>> {
        let (top, stripes) = records.split_last().unwrap();
        let (mut links, mut loose, mut on_lanes) = (Vec::new(), Vec::new(), Vec::new());
        for (stripe, records) in (0..).zip(stripes) {
            if let Some(striping) = self.striping {
                let from = StripeRecords {
                    group: self.info.group,
                    epoch: self.info.epoch,
                    striping,
                    stripe,
                    records,
                    least_stream_bytes: self.least_stream_bytes,
                };
                let (mut packed, mut left) = (Vec::new(), Records::default());
                self.packer
                    .pack_runs(from, Vec::new, &mut packed, &mut left);
                for (stream, link) in packed {
                    links.push(link);
                    on_lanes.extend(stream.datagrams().map(<[u8]>::to_vec));
                }
                loose.push(left);
                continue;
            }
            if self.packer.stays_loose(records) {
                loose.push(records.clone());
                continue;
            }
            let buffer = std::mem::take(&mut self.buffer);
            let (stream, link) =
                self.packer
                    .pack_stripe(self.info.group, self.info.epoch, stripe, records, buffer);
            links.push(link);
            on_lanes.extend(stream.datagrams().map(<[u8]>::to_vec));
            self.buffer = stream.into_buffer();
        }
        let (mut head, buffer) = (Vec::new(), std::mem::take(&mut self.buffer));
        let remainder = Remainder {
            links: &links,
            loose: &loose,
            top,
        };
        let stream = self
            .packer
            .finish(&self.info, remainder, &self.signer, &mut head, buffer);
        let copy = (self.layout.head_copies() > 1).then(|| head.clone());
        let mut datagrams = vec![head];
        datagrams.extend(
            stream
                .datagrams()
                .map(<[u8]>::to_vec)
                .chain(copy.clone())
                .chain(on_lanes)
                .chain(copy),
        );
        self.buffer = stream.into_buffer();
        datagrams
    }

    pub fn standing(&self, slot: u32) -> Option<Standing> {
        let keyring = self.tree.keyring(Slot(slot))?;
        Some(Standing {
            epoch: self.info.epoch,
            salt: self.info.salt,
            key_age: self.key_age,
            keyring,
        })
    }

    pub fn welcome(&self, slot: u32) -> Welcome {
        Welcome {
            group: self.info.group,
            generation: 1,
            standing: self.standing(slot).expect("the slot is occupied"),
            public_key: self.public_key(),
            head_address: "239.255.77.1:7700".parse().unwrap(),
            lane_address: "239.255.77.2:7700".parse().unwrap(),
            data_address: "[ff15::7701]:7701".parse().unwrap(),
            timing: self.timing,
            sender_id: SENDER.0,
            extras: Default::default(),
        }
    }

    pub fn heartbeat(&self, sent: Epoch, time_ms: u64) -> Vec<u8> {
        Heartbeat {
            group: self.info.group,
            epoch: sent,
            height: self.info.height,
            time_ms,
        }
        .sign(&self.signer)
    }

    /// The fifth datagram of the sender that [`Self::welcome`] names.
    pub fn seal(&self, payload: &[u8]) -> Vec<u8> {
        let header = Header {
            group: self.info.group,
            epoch: self.info.epoch,
            sender: SENDER,
            sequence: 4,
        };
        SenderKey::derive(self.key.as_ref().unwrap(), SENDER)
            .seal(header, payload)
            .unwrap()
    }

    pub fn catch_up(&self, datagram: &[u8]) -> Vec<u8> {
        let request = catch_up::Request::parse(datagram).expect("a well-formed request");
        match self.standing(request.slot.0) {
            Some(standing) => request.answer(&standing, &self.signer),
            None => request.refuse(&self.signer),
        }
    }
}
