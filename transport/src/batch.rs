//! Sending and receiving datagrams of any sizes, many to a system call.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;

use crate::sys::{self, MAX_MESSAGES, Message};

/// Holds any datagram. It is no power of two, so that the slots do not compete for cache sets.
const SLOT_BYTES: usize = (1 << 16) + 1472;
/// The kernel's limits for one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_SEGMENTED_BYTES: usize = 65_507;

/// The datagrams of one read.
pub struct ReceiveBatch {
    /// The kernel gives it memory only where datagrams have reached.
    slots: Vec<u8>,
    /// The length and the source port of each.
    received: Vec<(usize, u16)>,
}

impl Default for ReceiveBatch {
    fn default() -> Self {
        Self {
            slots: vec![0; MAX_MESSAGES * SLOT_BYTES],
            received: Vec::new(),
        }
    }
}

impl ReceiveBatch {
    /// Replaces the datagrams with those that wait at a non-blocking socket, up to 64.
    pub fn receive(&mut self, socket: impl AsFd) -> io::Result<()> {
        self.received.clear();
        let slots = self.slots.chunks_mut(SLOT_BYTES);
        sys::receive_many(socket.as_fd(), slots, |bytes, port| {
            self.received.push((bytes, port));
        })
    }

    /// Whether more may be waiting.
    pub fn is_full(&self) -> bool {
        self.received.len() == MAX_MESSAGES
    }

    /// Each datagram, with the port that it came from.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], u16)> {
        let slots = self.slots.chunks(SLOT_BYTES).zip(&self.received);
        slots.map(|(slot, &(bytes, port))| (&slot[..bytes], port))
    }
}

/// Datagrams that wait to go to one address. Those of one size cross the network stack as one.
#[derive(Default)]
pub struct SendBatch {
    bytes: Vec<u8>,
    /// How many of `bytes` have gone.
    sent_bytes: usize,
    /// Those of the datagrams that have not.
    lengths: VecDeque<usize>,
    /// The smallest size that the kernel would not segment.
    refused_bytes: Option<usize>,
}

impl SendBatch {
    pub fn push(&mut self, datagram: &[u8]) {
        self.bytes.extend_from_slice(datagram);
        self.lengths.push_back(datagram.len());
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// Whether waiting for more would save nothing.
    pub fn is_full(&self) -> bool {
        let last = self.lengths.back().copied().unwrap_or(0);
        self.lengths.len() >= MAX_MESSAGES || self.bytes.len() + last > MAX_SEGMENTED_BYTES
    }

    /// Sends the datagrams in order. After an error it holds those that have not gone.
    pub fn send(&mut self, socket: impl AsFd, to: SocketAddr) -> io::Result<()> {
        while !self.is_empty() {
            let (counts, messages) = self.messages();
            match sys::send_many(socket.as_fd(), &to.into(), &messages) {
                Ok(sent) => {
                    let gone = self.lengths.drain(..counts[..sent].iter().sum::<usize>());
                    self.sent_bytes += gone.sum::<usize>();
                }
                Err(cause) if counts[0] > 1 && refuses_segments(&cause) => {
                    let any_size = cause.raw_os_error() == Some(libc::EIO);
                    self.refused_bytes = Some(if any_size { 0 } else { self.lengths[0] });
                }
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Err(cause),
                Err(cause) => {
                    // The fault did not lie with segmentation, or the interface is changing.
                    self.refused_bytes = None;
                    return Err(cause);
                }
            }
        }
        self.clear();
        Ok(())
    }

    /// Drops the datagrams that have not gone. Gives how many they were.
    pub fn clear(&mut self) -> usize {
        self.bytes.clear();
        self.sent_bytes = 0;
        self.lengths.drain(..).len()
    }

    /// The next messages, and the number of datagrams in each.
    fn messages(&self) -> (Vec<usize>, Vec<Message<'_>>) {
        let (mut lengths, mut rest) = (
            self.lengths.iter().peekable(),
            &self.bytes[self.sent_bytes..],
        );
        let next = || {
            let size = *lengths.next()?;
            let (mut count, mut bytes) = (1, size);
            while self.refused_bytes.is_none_or(|refused| size < refused)
                && count < MAX_SEGMENTS
                && bytes == count * size
                && let Some(next) = lengths.next_if(|&&next| {
                    (1..=size).contains(&next) && bytes + next <= MAX_SEGMENTED_BYTES
                })
            {
                (count, bytes) = (count + 1, bytes + next);
            }
            let message = Message {
                bytes: rest.split_off(..bytes)?,
                segment_bytes: (count > 1).then_some(size as u16),
            };
            Some((count, message))
        };
        std::iter::from_fn(next).take(MAX_MESSAGES).unzip()
    }
}

/// How Linux refuses `UDP_SEGMENT`: on a device or route that cannot do it (`EIO`), and for
/// packets above the path's MTU, which it would otherwise fragment (`EINVAL`, later `EMSGSIZE`).
pub(crate) fn refuses_segments(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)
    )
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn datagrams_keep_their_bounds_and_order(
            runs in prop::collection::vec((prop_oneof![0..3_usize, 1315..1318_usize], 1..12_usize), 1..8),
        ) {
            let [from, to] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
            to.set_nonblocking(true).unwrap();
            let sizes = runs.into_iter().flat_map(|(size, count)| vec![size; count]);
            let sent: Vec<_> = sizes.zip(0..).map(|(size, fill)| vec![fill; size]).collect();
            let mut batch = SendBatch::default();
            sent.iter().for_each(|datagram| batch.push(datagram));
            batch.send(&from, to.local_addr().unwrap()).unwrap();
            prop_assert_eq!(batch.clear(), 0);

            let (mut batch, mut received) = (ReceiveBatch::default(), Vec::new());
            rekey_testbed::wait_until("every datagram", || {
                let _ = batch.receive(&to);
                received.extend(batch.iter().map(|(datagram, port)| (datagram.to_vec(), port)));
                received.len() >= sent.len()
            });
            let port = from.local_addr().unwrap().port();
            prop_assert_eq!(received, sent.into_iter().map(|datagram| (datagram, port)).collect::<Vec<_>>());
        }
    }
}
