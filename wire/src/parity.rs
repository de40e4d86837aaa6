//! Reed-Solomon parity over the bodies of one block.
//!
//! The library has two codes and picks one by the block's shape. The protocol always uses the
//! high-rate one, so that other implementations need only that.

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder};

use crate::{Layout, Packet, Place, Position};

/// Computes parity, and keeps its work space from one block to the next.
pub struct ParityEncoder {
    layout: Layout,
    encoder: Option<HighRateEncoder<DefaultEngine>>,
}

impl ParityEncoder {
    pub fn new(layout: Layout) -> Self {
        // The first engine of a process builds the field's tables: better now than in an epoch.
        let encoder = (layout.parity_packets(1) > 0).then(|| {
            HighRateEncoder::new(1, 1, layout.body_bytes(), DefaultEngine::new(), None)
                .expect(SHAPE)
        });
        Self { layout, encoder }
    }

    /// Reads the bodies of the packets in `data` and fills the bodies of those in `parity`.
    ///
    /// # Panics
    /// Unless `data` is 1 to 35 whole packets and `parity` as many as the layout gives such a block.
    pub fn encode(&mut self, data: &[u8], parity: &mut [u8]) {
        let packet_bytes = self.layout.packet_bytes();
        let data_packets = data.len() / packet_bytes;
        let parity_packets = self.layout.parity_packets(data_packets as u32) as usize;
        assert_eq!(
            parity.len(),
            parity_packets * packet_bytes,
            "room for the block's parity"
        );
        let Some(encoder) = &mut self.encoder else {
            return;
        };
        encoder
            .reset(data_packets, parity_packets, self.layout.body_bytes())
            .expect(SHAPE);
        for packet in data.chunks(packet_bytes) {
            encoder
                .add_original_shard(&packet[Packet::HEADER_BYTES..])
                .expect(SHAPE);
        }
        let bodies = encoder.encode().expect(SHAPE);
        for (packet, body) in parity.chunks_mut(packet_bytes).zip(bodies.recovery_iter()) {
            packet[Packet::HEADER_BYTES..].copy_from_slice(body);
        }
    }
}

const SHAPE: &str = "a block has a shape that the code supports";

/// Rebuilds the data packets that `packets` lack, from a block of `data_packets`.
///
/// Gives `None` unless there are enough, each in its own place and of the layout's size. Wrong
/// input gives wrong packets and no error, so each must still be opened by its link.
pub fn repair(layout: Layout, data_packets: u32, packets: &[Packet<'_>]) -> Option<Vec<Vec<u8>>> {
    let first = packets.first()?;
    let parity_packets = layout.parity_packets(data_packets) as usize;
    let mut decoder = HighRateDecoder::new(
        data_packets as usize,
        parity_packets,
        layout.body_bytes(),
        DefaultEngine::new(),
        None,
    )
    .ok()?;
    for packet in packets {
        match packet.position.place {
            Place::Data(index) => decoder
                .add_original_shard(index.into(), packet.body())
                .ok()?,
            Place::Parity(index) => decoder
                .add_recovery_shard(index.into(), packet.body())
                .ok()?,
        }
    }
    let restored = decoder.decode().ok()?;
    let rebuilt = restored.restored_original_iter().map(|(index, body)| {
        let position = Position {
            place: Place::Data(index as u8),
            ..first.position
        };
        [&position.header(first.prefix)[..], body].concat()
    });
    Some(rebuilt.collect())
}
