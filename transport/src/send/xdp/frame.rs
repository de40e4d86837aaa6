//! The Ethernet, IP and UDP headers of a multicast packet.

use std::net::{IpAddr, SocketAddr};

use super::checksum::Checksum;

pub(super) const ETHERNET_BYTES: usize = 14;
const UDP_BYTES: usize = 8;
const MAX_HEADER_BYTES: usize = ETHERNET_BYTES + 40 + UDP_BYTES;
/// Ethernet's minimum. Not every driver pads in zero-copy mode.
const MIN_FRAME_BYTES: usize = 60;
const UDP: u8 = 17;

/// What all frames of one sender have in common.
pub(super) struct Origin {
    pub(super) ethernet: [u8; 6],
    pub(super) address: SocketAddr,
    pub(super) ttl: u8,
    pub(super) traffic_class: u8,
}

impl Origin {
    /// The headers for payloads of one size. `to` is a multicast address of the origin's family.
    pub(super) fn headers(&self, to: SocketAddr, payload_bytes: usize) -> Headers {
        let udp_length = ((UDP_BYTES + payload_bytes) as u16).to_be_bytes();
        let mut headers = Headers {
            bytes: [0; MAX_HEADER_BYTES],
            length: 0,
            payload_bytes,
            sum: Checksum::default().add(&[0, UDP]).add(&udp_length),
        };
        let class = self.traffic_class;
        match (self.address.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let (from, to) = (from.octets(), to.octets());
                let link = [0x01, 0x00, 0x5e, to[1] & 0x7f, to[2], to[3]];
                headers.append(&[&link, &self.ethernet, &[0x08, 0x00]]);
                let total = ((20 + UDP_BYTES + payload_bytes) as u16).to_be_bytes();
                // "Don't fragment" is set, so the identification may stay 0 (RFC 6864).
                let front = [
                    0x45, class, total[0], total[1], 0, 0, 0x40, 0, self.ttl, UDP,
                ];
                let sum = Checksum::default().add(&front).add(&from).add(&to);
                headers.append(&[&front, &sum.finish(), &from, &to]);
                headers.sum = headers.sum.add(&from).add(&to);
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (from, to) = (from.octets(), to.octets());
                headers.append(&[&[0x33, 0x33], &to[12..], &self.ethernet, &[0x86, 0xdd]]);
                let front = [0x60 | class >> 4, class << 4, 0, 0];
                headers.append(&[&front, &udp_length, &[UDP, self.ttl], &from, &to]);
                headers.sum = headers.sum.add(&from).add(&to);
            }
            _ => unreachable!("bursts are checked against the sender's family"),
        }
        let ports = [self.address.port(), to.port()].map(u16::to_be_bytes);
        headers.append(&[ports.as_flattened(), &udp_length, &[0, 0]]);
        headers.sum = headers.sum.add(ports.as_flattened()).add(&udp_length);
        headers
    }
}

/// Headers that lack only the UDP checksum.
pub(super) struct Headers {
    bytes: [u8; MAX_HEADER_BYTES],
    length: usize,
    payload_bytes: usize,
    /// Of the pseudo-header and the UDP header.
    sum: Checksum,
}

impl Headers {
    pub(super) fn frame_bytes(&self) -> usize {
        (self.length + self.payload_bytes).max(MIN_FRAME_BYTES)
    }

    /// Fills `frame`, which is [`Headers::frame_bytes`] long.
    pub(super) fn write(&self, payload: &[u8], frame: &mut [u8]) {
        let (headers, rest) = frame.split_at_mut(self.length);
        let (body, padding) = rest.split_at_mut(self.payload_bytes);
        body.copy_from_slice(payload);
        padding.fill(0);
        let checksum = match self.sum.add(payload).finish() {
            // Zero would mean "no checksum", which IPv6 forbids.
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        };
        headers.copy_from_slice(&self.bytes[..self.length]);
        headers[self.length - 2..].copy_from_slice(&checksum);
    }

    fn append(&mut self, fields: &[&[u8]]) {
        for field in fields {
            self.bytes[self.length..][..field.len()].copy_from_slice(field);
            self.length += field.len();
        }
    }
}
