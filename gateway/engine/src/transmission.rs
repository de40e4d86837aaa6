//! The packets of one epoch, or of several groups' heartbeats, in the order that they are sent.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use rekey_keytree::Epoch;
use rekey_transport::{Burst, Family};
use rekey_wire::{GroupId, Layout, Stream};

use crate::clock::Time;
use crate::{Addresses, Totals};

pub(crate) struct Transmission {
    pub group: GroupId,
    /// The epoch and its height; `None` for heartbeats.
    pub epoch: Option<(Epoch, u8)>,
    /// The groups whose heartbeats these are, and each one's part of the totals.
    heartbeats: Vec<(GroupId, Totals)>,
    pub bursts: VecDeque<Burst>,
    pub totals: Totals,
    pub requested: Time,
}

impl Transmission {
    pub fn add_heartbeat(&mut self, group: GroupId, bursts: Vec<Burst>) {
        let one = Self::of(group, bursts.into());
        self.totals += one.totals;
        self.heartbeats.push((group, one.totals));
        self.bursts.extend(one.bursts);
    }

    /// Parents go before children, so a member knows which packets it needs as they arrive. Lanes
    /// take turns, so a member's socket gets its packets at a fraction of the sending rate. The
    /// head's copies are spread out, so that one burst of loss does not take them all.
    pub fn packets(
        group: GroupId,
        addresses: &Addresses,
        layout: Layout,
        head: &[u8],
        head_stream: Stream,
        stripes: Vec<Stream>,
    ) -> Self {
        let to = addresses.head(group);
        if head_stream.data_packets() == 0 && stripes.is_empty() {
            return Self::of(group, [copies(to, head, layout.head_copies())].into());
        }
        let head = copies(to, head, 1);
        let mut repeats = std::iter::repeat_n(head.clone(), layout.head_copies() - 1);
        let mut bursts = VecDeque::from([head]);
        bursts.extend(blocks(to, layout, head_stream).chain(repeats.next()));
        let mut lanes: Vec<_> = stripes
            .into_iter()
            .map(|stream| blocks(addresses.lane(group, stream.id().0), layout, stream))
            .collect();
        while !lanes.is_empty() {
            lanes.retain_mut(|lane| lane.next().map(|burst| bursts.push_back(burst)).is_some());
        }
        bursts.extend(repeats);
        Self::of(group, bursts)
    }

    /// What goes to the head's address, which is the first, and to the busiest other one.
    pub fn busiest_member_bytes(&self) -> u64 {
        let mut by_address = foldhash::HashMap::<SocketAddr, u64>::default();
        for burst in &self.bursts {
            let (packets, bytes) = size([burst]);
            let headers = Family::of(burst.to.ip()).header_bytes() as u64;
            *by_address.entry(burst.to).or_default() += bytes + packets * headers;
        }
        let head = self
            .bursts
            .front()
            .and_then(|head| by_address.remove(&head.to));
        head.unwrap_or(0) + by_address.into_values().max().unwrap_or(0)
    }

    /// Drops what is left after `failed` could not be sent, and counts neither as sent.
    pub fn give_up(&mut self, failed: &[Burst]) {
        let (packets, bytes) = size(failed.iter().chain(&self.bursts));
        self.totals.packets -= packets;
        self.totals.bytes -= bytes;
        (self.totals.epochs, self.totals.changes, self.totals.wraps) = (0, 0, 0);
        self.bursts.clear();
        self.heartbeats
            .iter_mut()
            .for_each(|(_, totals)| *totals = Totals::default());
    }

    pub fn receipt(self, error: Option<String>, transport: &'static str) -> Receipt {
        let Self {
            group,
            epoch,
            heartbeats,
            totals,
            requested,
            ..
        } = self;
        Receipt {
            group,
            epoch,
            heartbeats,
            totals,
            requested,
            error,
            transport,
        }
    }

    pub fn of(group: GroupId, bursts: VecDeque<Burst>) -> Self {
        let (packets, bytes) = size(&bursts);
        let totals = Totals {
            packets,
            bytes,
            ..Totals::default()
        };
        Self {
            group,
            epoch: None,
            heartbeats: Vec::new(),
            bursts,
            totals,
            requested: Time::ZERO,
        }
    }
}

/// Packets and bytes.
fn size<'a>(bursts: impl IntoIterator<Item = &'a Burst>) -> (u64, u64) {
    bursts.into_iter().fold((0, 0), |(packets, bytes), burst| {
        let length = burst.range.len();
        (
            packets + length.div_ceil(burst.packet_bytes) as u64,
            bytes + length as u64,
        )
    })
}

pub(crate) fn copies(to: SocketAddr, datagram: &[u8], count: usize) -> Burst {
    let buffer = Arc::new(datagram.repeat(count));
    Burst {
        to,
        range: 0..buffer.len(),
        buffer,
        packet_bytes: datagram.len(),
    }
}

fn blocks(to: SocketAddr, layout: Layout, stream: Stream) -> impl Iterator<Item = Burst> {
    let (ranges, buffer) = (stream.blocks(), Arc::new(stream.into_buffer()));
    ranges.map(move |range| Burst {
        to,
        buffer: buffer.clone(),
        range,
        packet_bytes: layout.packet_bytes(),
    })
}

/// A transmission has left, as far as it could.
pub(crate) struct Receipt {
    pub group: GroupId,
    /// The epoch and its height; `None` for heartbeats.
    pub epoch: Option<(Epoch, u8)>,
    pub heartbeats: Vec<(GroupId, Totals)>,
    pub totals: Totals,
    /// When the first call in the epoch came in.
    pub requested: Time,
    pub error: Option<String>,
    pub transport: &'static str,
}
