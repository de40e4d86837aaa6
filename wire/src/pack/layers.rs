//! Fills packets one layer at a time.
//!
//! Cutting a tree at subtrees leaves packets a quarter empty. Here a packet takes whatever comes
//! next in post-order until it is full. An item that reaches back over a closed packet moves up to
//! the next layer, as does each packet's link. So the packets of one layer serve disjoint ranges of
//! slots, and a member needs at most one of them.

use std::borrow::Borrow;

use rekey_crypto::Kernel;
use rekey_keytree::Records;

use super::item::{Item, Sources, Tally};
use super::{Stopwatch, Stream};
use crate::{BLOCK_PACKETS, Link, Packet, ParityEncoder, Place, Position, Prefix, block_packets};

/// Packets in one call to the hash kernel.
const HASH_BATCH: usize = 16;

/// Memory that one stream after another uses.
#[derive(Default)]
pub(super) struct Scratch {
    /// The links that came with the stream's input, then one for each of its packets.
    pub links: Vec<Link>,
    /// Items that wait for a packet.
    pub waiting: Vec<Item>,
    layer: Vec<Item>,
    open: Vec<Item>,
}

/// A stream while it is written.
pub(super) struct Writer<'a, R> {
    pub stream: Stream,
    pub prefix: Prefix,
    pub sources: Sources<'a, R>,
    pub kernel: Kernel,
    pub encoder: &'a mut ParityEncoder,
    /// How many of the last packets have no hash in their link yet.
    pub unhashed: usize,
    pub scratch: &'a mut Scratch,
    pub stopwatch: &'a mut Stopwatch,
}

impl<R: Borrow<Records>> Writer<'_, R> {
    /// Packs a run of records in post-order, and adds no more than one packet's worth to `waiting`.
    pub fn pack_run(&mut self, items: impl Iterator<Item = Item>) {
        let start = self.scratch.waiting.len();
        self.pack_layer(items, false);
        self.reduce(start, self.stream.layout.body_bytes());
    }

    /// Packs the waiting items from `start` on until they take at most `target_bytes`.
    pub fn reduce(&mut self, start: usize, target_bytes: usize) {
        while Tally::of(&self.scratch.waiting[start..]).bytes > target_bytes {
            self.pack_waiting(start);
        }
    }

    /// Turns the waiting items from `start` on into one more layer, of at least one packet.
    pub fn pack_waiting(&mut self, start: usize) {
        let mut layer = std::mem::take(&mut self.scratch.layer);
        layer.extend(self.scratch.waiting.drain(start..));
        self.pack_layer(layer.drain(..), true);
        self.scratch.layer = layer;
    }

    fn pack_layer(&mut self, items: impl Iterator<Item = Item>, must_close: bool) {
        let (first_packet, body_bytes) =
            (self.stream.data_packets, self.stream.layout.body_bytes());
        let (mut tally, mut span) = (Tally::EMPTY, (u32::MAX, 0));
        // Slots before this one have their packet in this layer.
        let mut served_until = 0;
        let mut open = std::mem::take(&mut self.scratch.open);
        for item in items {
            let (first, last) = item.span(&self.scratch.links);
            let mut with_item = tally.with(item);
            if with_item.bytes > body_bytes && first >= served_until {
                self.close(&open, tally, span);
                open.clear();
                served_until = span.1 + 1;
                (tally, span) = (Tally::EMPTY, (u32::MAX, 0));
                with_item = tally.with(item);
            }
            if first < served_until {
                self.scratch.waiting.push(item);
            } else {
                open.push(item);
                (tally, span) = (with_item, (span.0.min(first), span.1.max(last)));
            }
        }
        if must_close && self.stream.data_packets == first_packet {
            self.close(&open, tally, span);
            open.clear();
        }
        self.scratch.waiting.append(&mut open);
        self.scratch.open = open;
        self.hash_waiting();
    }

    /// Writes a packet. Hashes and parity follow as soon as there are enough, while it is in the cache.
    #[inline(never)]
    fn close(&mut self, items: &[Item], tally: Tally, (first_slot, last_slot): (u32, u32)) {
        let Scratch { links, waiting, .. } = &mut *self.scratch;
        let (stream, sequence) = (self.stream.id, self.stream.data_packets);
        let packet = self.stream.grow_to_hold(self.stream.data_range(sequence));
        let (header, body) = packet.split_at_mut(Packet::HEADER_BYTES);
        header.copy_from_slice(&Position::of_data(stream, sequence).header(self.prefix));
        self.sources.write(items, tally, links, body);
        self.stream.data_packets += 1;
        waiting.push(Item::link(links.len()));
        links.push(Link {
            first_slot,
            last_slot,
            stream,
            sequence,
            hash: [0; 32],
        });
        self.unhashed += 1;
        if self.unhashed == HASH_BATCH {
            self.hash_waiting();
        }
        if self.stream.data_packets.is_multiple_of(BLOCK_PACKETS) {
            self.add_parity();
        }
    }

    fn hash_waiting(&mut self) {
        self.stopwatch.lap(|spent| &mut spent.packing);
        let (stream, links) = (&self.stream, &mut self.scratch.links);
        let first = links.len() - std::mem::take(&mut self.unhashed);
        let links = &mut links[first..];
        let (mut packets, mut hashes) = ([&[][..]; HASH_BATCH], [[0; 32]; HASH_BATCH]);
        for (packet, link) in packets.iter_mut().zip(&*links) {
            *packet = &stream.buffer[stream.data_range(link.sequence)];
        }
        self.kernel
            .hash_packets(&packets[..links.len()], &mut hashes[..links.len()]);
        links
            .iter_mut()
            .zip(hashes)
            .for_each(|(link, hash)| link.hash = hash);
        self.stopwatch.lap(|spent| &mut spent.hashing);
    }

    /// For the last block so far.
    fn add_parity(&mut self) {
        self.stopwatch.lap(|spent| &mut spent.packing);
        let (stream, packet_bytes) = (self.stream.id, self.stream.layout.packet_bytes());
        let mut blocks = self.stream.blocks();
        let Some(range) = blocks.next() else { return };
        let block = blocks.len() as u32;
        let data_bytes = block_packets(self.stream.data_packets, block) as usize * packet_bytes;
        let (data, parity) = self.stream.grow_to_hold(range).split_at_mut(data_bytes);
        self.encoder.encode(data, parity);
        for (index, packet) in (0..).zip(parity.chunks_mut(packet_bytes)) {
            let position = Position {
                stream,
                block,
                place: Place::Parity(index),
            };
            packet[..Packet::HEADER_BYTES].copy_from_slice(&position.header(self.prefix));
        }
        self.stopwatch.lap(|spent| &mut spent.parity);
    }

    pub fn finish(mut self) -> Stream {
        if !self.stream.data_packets.is_multiple_of(BLOCK_PACKETS) {
            self.add_parity();
        }
        self.stopwatch.lap(|spent| &mut spent.packing);
        self.stream
    }
}
