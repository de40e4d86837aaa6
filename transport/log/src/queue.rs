//! The lines that wait for stderr, in order, and the gaps where some did not fit.

use std::collections::VecDeque;

/// The most that waits, of ordinary lines and of audit lines. Neither takes the other's room.
const ROOM_BYTES: [usize; 2] = [1 << 20, 256 << 20];
/// What a line costs beside its bytes.
const ENTRY_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Ordinary,
    Audit,
}

/// A number of lines of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lines {
    pub ordinary: u64,
    pub audit: u64,
}

impl Lines {
    pub(crate) fn count(&mut self, kind: Kind) {
        match kind {
            Kind::Ordinary => self.ordinary += 1,
            Kind::Audit => self.audit += 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Line(Kind, Vec<u8>),
    Gap(Lines),
}

#[derive(Default)]
pub(crate) struct Queue {
    entries: VecDeque<Entry>,
    bytes: [usize; 2],
    pub dropped: Lines,
}

impl Queue {
    /// A line that does not fit is dropped, so what is written is whole up to each gap.
    pub fn push(&mut self, kind: Kind, line: Vec<u8>) {
        let (used, cost) = (&mut self.bytes[kind as usize], ENTRY_BYTES + line.len());
        if *used + cost <= ROOM_BYTES[kind as usize] {
            *used += cost;
            return self.entries.push_back(Entry::Line(kind, line));
        }
        self.dropped.count(kind);
        if !matches!(self.entries.back(), Some(Entry::Gap(_))) {
            self.entries.push_back(Entry::Gap(Lines::default()));
        }
        if let Some(Entry::Gap(lines)) = self.entries.back_mut() {
            lines.count(kind);
        }
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        if let Entry::Line(kind, line) = &entry {
            self.bytes[*kind as usize] -= ENTRY_BYTES + line.len();
        }
        Some(entry)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_lines_that_overflow_leave_a_counted_gap_and_room_for_audit_lines() {
        let mut queue = Queue::default();
        let line = vec![b'x'; ROOM_BYTES[0] / 2 - ENTRY_BYTES];
        (0..5).for_each(|_| queue.push(Kind::Ordinary, line.clone()));
        queue.push(Kind::Audit, line.clone());
        queue.pop();
        queue.push(Kind::Ordinary, b"later".to_vec());
        let dropped = Lines {
            ordinary: 3,
            audit: 0,
        };
        let expected = [
            Entry::Line(Kind::Ordinary, line.clone()),
            Entry::Gap(dropped),
            Entry::Line(Kind::Audit, line),
            Entry::Line(Kind::Ordinary, b"later".to_vec()),
        ];
        assert!(std::iter::from_fn(|| queue.pop()).eq(expected));
        assert_eq!((queue.dropped, queue.bytes), (dropped, [0, 0]));
    }

    #[test]
    fn audit_line_that_does_not_fit_is_counted_apart() {
        let mut queue = Queue::default();
        queue.push(Kind::Audit, vec![0; ROOM_BYTES[1]]);
        let dropped = Lines {
            ordinary: 0,
            audit: 1,
        };
        assert_eq!(queue.pop(), Some(Entry::Gap(dropped)));
        assert_eq!(queue.dropped, dropped);
    }
}
