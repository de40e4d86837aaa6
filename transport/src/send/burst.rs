//! Runs of equal packets, and cutting them to what one system call may carry.

use std::fmt;
use std::net::SocketAddr;
use std::ops::{AddAssign, Range};
use std::sync::Arc;

use crate::error::check_family;
use crate::{Error, Family, SendSettings};

/// What every kernel with `UDP_SEGMENT` accepts in one send.
const MAX_SEGMENTS: usize = 64;
const MAX_SEND_BYTES: usize = 65_535 - 48;

/// Packets that lie end to end in a buffer and go to one address.
#[derive(Clone)]
pub struct Burst {
    pub to: SocketAddr,
    pub buffer: Arc<Vec<u8>>,
    /// The part of `buffer` to send, of any length.
    pub range: Range<usize>,
    /// The size of each packet. The last may be shorter.
    pub packet_bytes: usize,
}

impl Burst {
    /// A burst of one packet.
    pub fn single(to: SocketAddr, packet: Vec<u8>) -> Burst {
        Burst {
            to,
            range: 0..packet.len(),
            packet_bytes: packet.len().max(1),
            buffer: Arc::new(packet),
        }
    }

    pub(crate) fn check(&self, settings: &SendSettings) -> Result<(), Error> {
        check_family(self.to.ip(), settings.family)?;
        let limit = settings.max_packet_bytes();
        let reason = if self.buffer.get(self.range.clone()).is_none() {
            let held = self.buffer.len();
            format!("bytes {:?} are outside a buffer of {held}", self.range)
        } else if self.packet_bytes == 0 {
            "the packet size is 0".to_owned()
        } else if self.largest_packet() > limit {
            let (size, mtu) = (self.largest_packet(), settings.mtu);
            format!("a packet of {size} bytes does not fit MTU {mtu} (at most {limit})")
        } else if self.to.port() == 0 {
            "the port is 0".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::BadBurst {
            to: self.to,
            reason,
        })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }

    pub(crate) fn packets(&self) -> usize {
        self.range.len().div_ceil(self.packet_bytes)
    }

    /// Its size with IP and UDP headers.
    pub(crate) fn wire_bytes(&self) -> usize {
        self.range.len() + self.packets() * Family::of(self.to.ip()).header_bytes()
    }

    /// Cuts a checked burst into pieces that each fit one send and `max_bytes`, or are one packet.
    pub(crate) fn pieces(&self, max_bytes: usize) -> impl Iterator<Item = Burst> {
        let packet_bytes = self.largest_packet().max(1);
        let packets = (max_bytes.min(MAX_SEND_BYTES) / packet_bytes).clamp(1, MAX_SEGMENTS);
        let step = packets * packet_bytes;
        self.range.clone().step_by(step).map(move |start| Burst {
            range: start..self.range.end.min(start + step),
            packet_bytes,
            ..self.clone()
        })
    }

    fn largest_packet(&self) -> usize {
        self.packet_bytes.min(self.range.len())
    }
}

impl fmt::Debug for Burst {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Burst")
            .field("to", &self.to)
            .field("range", &self.range)
            .field("packet_bytes", &self.packet_bytes)
            .finish_non_exhaustive()
    }
}

/// What a send handed to the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent {
    pub packets: u64,
    /// UDP payload only.
    pub bytes: u64,
}

impl AddAssign for Sent {
    fn add_assign(&mut self, other: Sent) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn pieces_hold_the_same_packets_and_fit_one_send(
            start in 0..100usize,
            length in 0..200_000usize,
            packet_bytes in 16..9000usize,
            max_bytes in 0..100_000usize,
        ) {
            let burst = Burst {
                to: "239.1.1.1:1".parse().unwrap(),
                buffer: Arc::new(vec![0; start + length]),
                range: start..start + length,
                packet_bytes,
            };
            let places = |burst: &Burst| -> Vec<_> {
                burst.bytes().chunks(burst.packet_bytes).map(<[u8]>::as_ptr_range).collect()
            };
            let mut packets = Vec::new();
            for piece in burst.pieces(max_bytes) {
                prop_assert!((1..=MAX_SEGMENTS).contains(&piece.packets()));
                prop_assert!(piece.range.len() <= max_bytes.clamp(packet_bytes, MAX_SEND_BYTES));
                packets.extend(places(&piece));
            }
            prop_assert_eq!(packets, places(&burst));
        }
    }
}
