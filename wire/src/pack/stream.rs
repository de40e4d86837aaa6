//! A finished stream of packets, lying in the buffer that it is sent from.

use std::ops::Range;

use crate::{BLOCK_PACKETS, Layout, StreamId, block_packets};

/// Packets of one size, block by block, each block followed by its parity.
#[derive(Debug)]
pub struct Stream {
    pub(super) id: StreamId,
    pub(super) layout: Layout,
    /// Never shortened, so that a reused buffer is not filled with zeros again.
    pub(super) buffer: Vec<u8>,
    pub(super) data_packets: u32,
}

impl Stream {
    pub fn id(&self) -> StreamId {
        self.id
    }

    /// Every packet. A head stream is empty when the head holds the whole epoch.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.blocks().next().map_or(0, |last| last.end)]
    }

    pub fn data_packets(&self) -> u32 {
        self.data_packets
    }

    pub fn parity_packets(&self) -> u32 {
        (self.bytes().len() / self.layout.packet_bytes()) as u32 - self.data_packets
    }

    /// The bytes of each block with its parity, in the order to send them: the last comes first,
    /// since it vouches for the others.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = Range<usize>> + use<> {
        let (layout, data_packets) = (self.layout, self.data_packets);
        (0..data_packets.div_ceil(BLOCK_PACKETS))
            .rev()
            .map(move |block| {
                let (start, data) = (
                    offset(layout, block * BLOCK_PACKETS),
                    block_packets(data_packets, block),
                );
                start..start + (data + layout.parity_packets(data)) as usize * layout.packet_bytes()
            })
    }

    /// Each datagram, in the order to send them.
    pub fn datagrams(&self) -> impl Iterator<Item = &[u8]> {
        self.blocks()
            .flat_map(|block| self.buffer[block].chunks(self.layout.packet_bytes()))
    }

    /// The buffer that [`Self::blocks`] points into. It may be longer than [`Self::bytes`]; hand it
    /// back to the packer as it is.
    pub fn into_buffer(self) -> Vec<u8> {
        self.buffer
    }

    #[inline]
    pub(super) fn data_range(&self, sequence: u32) -> Range<usize> {
        let start = offset(self.layout, sequence);
        start..start + self.layout.packet_bytes()
    }

    #[inline]
    pub(super) fn grow_to_hold(&mut self, range: Range<usize>) -> &mut [u8] {
        if self.buffer.len() < range.end {
            self.buffer.resize(range.end, 0);
        }
        &mut self.buffer[range]
    }
}

#[inline]
fn offset(layout: Layout, sequence: u32) -> usize {
    let parity_before = sequence / BLOCK_PACKETS * layout.parity_packets(BLOCK_PACKETS);
    (sequence + parity_before) as usize * layout.packet_bytes()
}
