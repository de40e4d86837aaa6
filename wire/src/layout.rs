//! The size of data and parity packets, and how a stream of them is cut into blocks.

use crate::codec::Reader;
use crate::{Prefix, WireError};

/// What a packet has before its body.
pub(crate) const HEADER_BYTES: usize = Prefix::BYTES + 6;

/// Data packets in a full block.
pub const BLOCK_PACKETS: u32 = 35;

/// The parity code works on pieces of this size.
const BODY_STEP: usize = 64;
const MIN_BODY_BYTES: usize = 448;
const MAX_BODY_BYTES: usize = 9152;

/// How a gateway shapes its packets. Each head repeats it, so members need no setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    body_bytes: u16,
    parity_permille: u16,
}

/// Why settings give no [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum LayoutError {
    #[error("the MTU is {0}; it must be from {min} to {max}", min = Layout::MIN_MTU, max = Layout::MAX_MTU)]
    Mtu(usize),
    #[error("the parity share is {0}; it must be from 0 to 1")]
    ParityShare(f64),
}

impl Layout {
    pub const MIN_MTU: usize = 576;
    pub const MAX_MTU: usize = 9216;
    pub const DEFAULT_PARITY_SHARE: f64 = 0.2;

    /// `parity_share` is parity packets per data packet, kept to three decimal places.
    pub fn new(mtu: usize, ipv6: bool, parity_share: f64) -> Result<Self, LayoutError> {
        if !(Self::MIN_MTU..=Self::MAX_MTU).contains(&mtu) {
            return Err(LayoutError::Mtu(mtu));
        }
        if !(0.0..=1.0).contains(&parity_share) {
            return Err(LayoutError::ParityShare(parity_share));
        }
        let ip_and_udp = if ipv6 { 48 } else { 28 };
        let body_bytes = (mtu - ip_and_udp - HEADER_BYTES) / BODY_STEP * BODY_STEP;
        let permille = ((parity_share * 1000.0).round() as u16).max((parity_share > 0.0).into());
        Ok(Self {
            body_bytes: body_bytes as u16,
            parity_permille: permille,
        })
    }

    /// The length of every data and parity packet. No head is longer.
    #[inline]
    pub fn packet_bytes(self) -> usize {
        HEADER_BYTES + self.body_bytes()
    }

    /// How often to send each head: before the head stream, after it, and after the stripes.
    pub fn head_copies(self) -> usize {
        if self.parity_permille == 0 { 1 } else { 3 }
    }

    /// The parity packets of a block with this many data packets. A short block gets more than its
    /// share, since it has fewer packets to even out its luck.
    #[inline]
    pub fn parity_packets(self, data_packets: u32) -> u32 {
        let permille = u32::from(self.parity_permille);
        let full = (BLOCK_PACKETS * permille).div_ceil(1000);
        full.min((data_packets.min(BLOCK_PACKETS) * permille + 2200) / 1000)
    }

    #[inline]
    pub(crate) fn body_bytes(self) -> usize {
        self.body_bytes.into()
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        out.extend(
            [self.body_bytes, self.parity_permille]
                .into_iter()
                .flat_map(u16::to_be_bytes),
        );
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let layout = Self {
            body_bytes: reader.u16()?,
            parity_permille: reader.u16()?,
        };
        let sound = Self::is_body_size(layout.body_bytes()) && layout.parity_permille <= 1000;
        sound.then_some(layout).ok_or(WireError::Invalid("layout"))
    }

    #[inline]
    pub(crate) fn is_body_size(bytes: usize) -> bool {
        bytes.is_multiple_of(BODY_STEP) && (MIN_BODY_BYTES..=MAX_BODY_BYTES).contains(&bytes)
    }
}

impl Default for Layout {
    /// An MTU of 1,500, which gives the same packets over IPv4 and IPv6, and the default share.
    fn default() -> Self {
        Self::new(1500, true, Self::DEFAULT_PARITY_SHARE).expect("the defaults are in range")
    }
}

/// The data packets in block number `block` of a stream that has `stream_packets` of them.
#[inline]
pub fn block_packets(stream_packets: u32, block: u32) -> u32 {
    stream_packets
        .saturating_sub(block.saturating_mul(BLOCK_PACKETS))
        .min(BLOCK_PACKETS)
}
