//! One epoch on its way in: from its verified head, down the links that concern this member.

use rekey_keytree::{Records, Slot};
use rekey_wire::{
    EpochInfo, Head, Items, Layout, Link, Packet, Place, Position, StreamId, block_packets, repair,
};

use super::Counters;
use super::hold::{Entry, Hold};

/// Repairs fail only on forged input. After this many, the epoch must do without.
const MAX_FAILED_REPAIRS: usize = 16;

#[derive(Clone)]
pub(super) struct Assembly {
    pub info: EpochInfo,
    pub layout: Layout,
    /// The verified records on the member's path.
    pub records: Records,
    slot: Slot,
    /// Links whose packets have not come.
    wanted: Vec<Link>,
    head_stream_packets: u32,
    /// Known once the link into the member's stripe is.
    stripe_packets: Option<u32>,
    failed_repairs: usize,
}

impl Assembly {
    pub fn new(head: &Head<'_>, slot: Slot, hold: &mut Hold, counters: &mut Counters) -> Self {
        let mut assembly = Self {
            info: head.info,
            layout: head.layout,
            records: Records::default(),
            slot,
            wanted: Vec::new(),
            head_stream_packets: head.stream_packets,
            stripe_packets: None,
            failed_repairs: 0,
        };
        let mut links = Vec::new();
        assembly.absorb(head.items, &mut links);
        assembly.resolve(links, hold, counters);
        assembly
    }

    pub fn is_whole(&self) -> bool {
        self.wanted.is_empty()
    }

    /// Whether a packet here may yet be wanted, or help to repair one that is. Links only lead to
    /// lower numbers in their own stream, or from the head stream into a stripe.
    pub fn may_need(&self, position: Position) -> bool {
        let enters_stripe = self.stripe_packets.is_none()
            && position.stream.0 == self.info.geometry.stripe_of(self.slot);
        self.wanted.iter().map(Link::position).any(|wanted| {
            enters_stripe || (wanted.stream == position.stream && wanted.block >= position.block)
        })
    }

    /// Looks again for the wanted packets of a block, to which the hold has just added.
    pub fn retry(&mut self, arrived: Position, hold: &mut Hold, counters: &mut Counters) {
        let in_block = |link: &mut Link| {
            Position {
                place: arrived.place,
                ..link.position()
            } == arrived
        };
        let links = self.wanted.extract_if(.., in_block).collect();
        self.resolve(links, hold, counters);
    }

    fn resolve(&mut self, mut links: Vec<Link>, hold: &mut Hold, counters: &mut Counters) {
        while let Some(link) = links.pop() {
            let found = hold.find(self.info.epoch, &link, counters, |datagram| {
                link.open(datagram)
                    .map(|items| self.absorb(items, &mut links))
                    .is_some()
            });
            if !found && !self.repair(&link, hold, &mut links, counters) {
                self.wanted.push(link);
            } else {
                counters.needed += 1;
            }
        }
    }

    fn absorb(&mut self, items: Items<'_>, links: &mut Vec<Link>) {
        items
            .records()
            .filter(|record| record.node.covers(self.slot))
            .for_each(|record| self.records.push(record));
        for link in items
            .links()
            .filter(|link| link.concerns(self.slot, self.info.geometry))
        {
            if link.position().stream != StreamId::HEAD {
                self.stripe_packets
                    .get_or_insert(link.sequence().saturating_add(1));
            }
            links.push(link);
        }
    }

    fn repair(
        &mut self,
        link: &Link,
        hold: &mut Hold,
        links: &mut Vec<Link>,
        counters: &mut Counters,
    ) -> bool {
        let Some(rebuilt) = self.rebuild(link.position(), hold) else {
            return false;
        };
        let packets = rebuilt
            .iter()
            .filter_map(|datagram| Packet::parse(datagram).ok());
        let wanted = packets
            .clone()
            .find(|packet| packet.position == link.position());
        let Some(items) = wanted.and_then(|packet| link.open(packet.datagram())) else {
            self.failed_repairs += 1;
            return false;
        };
        self.absorb(items, links);
        counters.repaired += 1;
        for packet in packets {
            // A copy is no loss. The others may be wanted next, and are then checked like any packet.
            let _ = hold.insert(packet, true, counters);
        }
        true
    }

    /// The missing packets of a block, if enough of it is here.
    fn rebuild(&self, position: Position, hold: &Hold) -> Option<Vec<Vec<u8>>> {
        let stream_packets = if position.stream == StreamId::HEAD {
            self.head_stream_packets
        } else {
            self.stripe_packets?
        };
        let data_packets = block_packets(stream_packets, position.block);
        let parity_packets = self.layout.parity_packets(data_packets);
        let needed = data_packets as usize;
        let entries = hold
            .block(self.info.epoch, position)
            .filter(|(place, entry)| {
                entry.datagram.len() == self.layout.packet_bytes()
                    && match *place {
                        Place::Data(index) => u32::from(index) < data_packets,
                        Place::Parity(index) => u32::from(index) < parity_packets,
                    }
            });
        if self.failed_repairs >= MAX_FAILED_REPAIRS || entries.clone().count() < needed {
            return None;
        }
        let chosen = choose(&entries.collect::<Vec<_>>(), needed, self.failed_repairs)?;
        repair(self.layout, data_packets, &chosen)
    }
}

/// One packet from each of `needed` places. Places with rival candidates come last, and each
/// `attempt` leaves out other places and picks other rivals.
fn choose<'a>(
    entries: &[(Place, &'a Entry)],
    needed: usize,
    attempt: usize,
) -> Option<Vec<Packet<'a>>> {
    let (mut sure, mut contested) = (Vec::new(), Vec::new());
    for rivals in entries.chunk_by(|a, b| a.0 == b.0) {
        match rivals
            .iter()
            .find(|(_, entry)| entry.trusted || rivals.len() == 1)
        {
            Some((_, entry)) => sure.push(*entry),
            None => contested.push(rivals[attempt % rivals.len()].1),
        }
    }
    if let Some(spare @ 1..) = sure.len().checked_sub(needed) {
        let turn = attempt * spare % sure.len();
        sure.rotate_right(turn);
    }
    let chosen = sure.iter().chain(&contested).take(needed);
    let chosen: Vec<_> = chosen
        .filter_map(|entry| Packet::parse(&entry.datagram).ok())
        .collect();
    (chosen.len() == needed).then_some(chosen)
}
