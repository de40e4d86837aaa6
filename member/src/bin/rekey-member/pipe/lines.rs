//! Keeps lines whole: a sender cuts between them, and a receiver does not mix two senders in one.
//!
//! No byte is added, dropped or moved within one sender's input, so binary data passes unchanged.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rekey_member::SenderId;

/// An unfinished line is written out as it is once its sender has paused this long.
const PAUSE: Duration = Duration::from_millis(200);
/// The most that waits for a line's end, from all senders together.
const MAX_UNFINISHED_BYTES: usize = 16 << 20;
/// A sender that has been silent this long is forgotten, and so is any gap before its next datagram.
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MAX_SENDERS: usize = 1 << 16;

/// Takes up to `limit` bytes off `input`: whole lines if one fits. A short unfinished line stays
/// behind if `more_coming`.
pub fn next_piece<'a>(input: &mut &'a [u8], limit: usize, more_coming: bool) -> Option<&'a [u8]> {
    let room = &input[..input.len().min(limit)];
    let bytes = match whole_lines(room) {
        0 if room.is_empty() || more_coming && room.len() < limit => return None,
        0 => room.len(),
        bytes => bytes,
    };
    input.split_off(..bytes)
}

/// Merges what several senders send.
#[derive(Default)]
pub struct Merger {
    senders: HashMap<SenderId, Sender>,
    unfinished_bytes: usize,
    /// What is ready for stdout.
    pub output: Vec<u8>,
    /// Datagrams that were missing from their place in a sender's sequence.
    pub missed: u64,
}

struct Sender {
    sequence: u64,
    heard_at: Instant,
    unfinished: Vec<u8>,
}

impl Merger {
    pub fn add(&mut self, id: SenderId, sequence: u64, payload: &[u8], now: Instant) {
        if self.senders.len() >= MAX_SENDERS || self.unfinished_bytes >= MAX_UNFINISHED_BYTES {
            self.finish();
        }
        let sender = self.senders.entry(id).or_insert(Sender {
            sequence,
            heard_at: now,
            unfinished: Vec::new(),
        });
        self.missed = self
            .missed
            .saturating_add(sequence.saturating_sub(sender.sequence).saturating_sub(1));
        (sender.sequence, sender.heard_at) = (sequence.max(sender.sequence), now);
        let (lines, rest) = payload.split_at(whole_lines(payload));
        if !lines.is_empty() {
            self.unfinished_bytes -= sender.unfinished.len();
            self.output.extend(std::mem::take(&mut sender.unfinished));
            self.output.extend_from_slice(lines);
        }
        sender.unfinished.extend_from_slice(rest);
        self.unfinished_bytes += rest.len();
    }

    /// Gives up on the lines of senders that have paused.
    pub fn sweep(&mut self, now: Instant) {
        self.senders.retain(|_, sender| {
            if now >= sender.heard_at + PAUSE {
                self.unfinished_bytes -= sender.unfinished.len();
                self.output.extend(std::mem::take(&mut sender.unfinished));
            }
            now < sender.heard_at + FORGET_AFTER
        });
    }

    /// Gives up on every unfinished line.
    pub fn finish(&mut self) {
        self.output.extend(
            self.senders
                .drain()
                .flat_map(|(_, sender)| sender.unfinished),
        );
        self.unfinished_bytes = 0;
    }
}

fn whole_lines(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .rposition(|&byte| byte == b'\n')
        .map_or(0, |last| last + 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pieces(mut input: &[u8], limit: usize) -> Vec<&[u8]> {
        std::iter::from_fn(|| next_piece(&mut input, limit, false)).collect()
    }

    proptest! {
        #[test]
        fn any_bytes_pass_unchanged(input in prop::collection::vec(8..14_u8, 0..400), limit in 1..40_usize) {
            let (mut merger, now) = (Merger::default(), Instant::now());
            for (piece, sequence) in pieces(&input, limit).into_iter().zip(0..) {
                prop_assert!(piece.len() <= limit);
                merger.add(SenderId([1; 16]), sequence, piece, now);
            }
            merger.sweep(now + PAUSE);
            prop_assert_eq!((merger.output, merger.missed, merger.unfinished_bytes), (input, 0, 0));
        }
    }

    #[test]
    fn long_lines_of_two_senders_are_not_mixed() {
        let (mut merger, now) = (Merger::default(), Instant::now());
        for ((a, b), sequence) in pieces(b"aaaaaaa\n", 3)
            .into_iter()
            .zip(pieces(b"bbbbbbb\n", 3))
            .zip(0..)
        {
            merger.add(SenderId([1; 16]), sequence, a, now);
            merger.add(SenderId([2; 16]), sequence, b, now);
            merger.sweep(now);
        }
        assert_eq!(merger.output, b"aaaaaaa\nbbbbbbb\n");
    }

    #[test]
    fn gaps_in_a_sequence_are_counted() {
        let mut merger = Merger::default();
        for sequence in [7, 8, 12, 13] {
            merger.add(SenderId([1; 16]), sequence, b"x\n", Instant::now());
        }
        assert_eq!(merger.missed, 3);
    }

    #[test]
    fn start_of_a_line_waits_for_its_end() {
        let mut input = &b"one\ntw"[..];
        assert_eq!(next_piece(&mut input, 100, true), Some(&b"one\n"[..]));
        assert_eq!(next_piece(&mut input, 100, true), None);
        assert_eq!(next_piece(&mut input, 100, false), Some(&b"tw"[..]));
    }
}
