//! Packets that wait: for the link that will vouch for them, or to help repair their block.
//!
//! Anyone can send a packet for any position, so a position keeps every candidate, and a newcomer
//! always gets in at the cost of the oldest. A forgery can therefore never take the real one's place.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rekey_keytree::Epoch;
use rekey_wire::{Link, Packet, Place, Position};

use super::{Counters, Dropped};

/// What an entry costs beside its bytes.
const ENTRY_BYTES: usize = 160;
/// Bounds on the work that one arrival causes when a block is flooded with forgeries.
const MAX_COMPARED: usize = 4;
const MAX_BLOCK_ENTRIES: usize = 256;

/// The last part counts arrivals.
type Key = (Epoch, Position, u64);

#[derive(Clone)]
pub(super) struct Hold {
    entries: BTreeMap<Key, Entry>,
    by_age: BTreeMap<u64, Key>,
    arrivals: u64,
    bytes: usize,
    limit_bytes: usize,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub datagram: Box<[u8]>,
    /// A link has vouched for it, or for a packet that was rebuilt with it.
    pub trusted: bool,
}

impl Hold {
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            entries: BTreeMap::new(),
            by_age: BTreeMap::new(),
            arrivals: 0,
            bytes: 0,
            limit_bytes,
        }
    }

    /// Fails only for a copy of a packet that is already here.
    pub fn insert(
        &mut self,
        packet: Packet<'_>,
        trusted: bool,
        counters: &mut Counters,
    ) -> Result<(), Dropped> {
        let (epoch, position, datagram) = (packet.prefix.epoch, packet.position, packet.datagram());
        let candidates = self.entries.range(between(epoch, position, position));
        if candidates
            .take(MAX_COMPARED)
            .any(|(_, entry)| *entry.datagram == *datagram)
        {
            return Err(Dropped::Unneeded);
        }
        self.bytes += ENTRY_BYTES + datagram.len();
        while self.bytes > self.limit_bytes
            && let Some((_, &oldest)) = self.by_age.first_key_value()
        {
            self.remove(oldest, Dropped::Overflow, counters);
        }
        self.arrivals += 1;
        let key = (epoch, position, self.arrivals);
        self.entries.insert(
            key,
            Entry {
                datagram: datagram.into(),
                trusted,
            },
        );
        self.by_age.insert(self.arrivals, key);
        Ok(())
    }

    /// Offers each candidate for `link` to `open` until one is accepted, and drops the refused ones.
    pub fn find(
        &mut self,
        epoch: Epoch,
        link: &Link,
        counters: &mut Counters,
        mut open: impl FnMut(&[u8]) -> bool,
    ) -> bool {
        let candidates = between(epoch, link.position(), link.position());
        while let Some((&key, entry)) = self.entries.range_mut(candidates.clone()).next() {
            if open(&entry.datagram) {
                entry.trusted = true;
                return true;
            }
            self.remove(key, Dropped::Altered, counters);
        }
        false
    }

    /// What is here of the block that `position` lies in, by place.
    pub fn block(
        &self,
        epoch: Epoch,
        position: Position,
    ) -> impl Iterator<Item = (Place, &Entry)> + Clone {
        let first = Position {
            place: Place::Data(0),
            ..position
        };
        let last = Position {
            place: Place::Parity(u8::MAX),
            ..position
        };
        let entries = self
            .entries
            .range(between(epoch, first, last))
            .take(MAX_BLOCK_ENTRIES);
        entries.map(|((_, position, _), entry)| (position.place, entry))
    }

    pub fn forget(&mut self, epochs: RangeInclusive<Epoch>, counters: &mut Counters) {
        let first = (
            *epochs.start(),
            Position::of_data(rekey_wire::StreamId(0), 0),
            0,
        );
        while let Some((&key, _)) = self
            .entries
            .range(first..)
            .next()
            .filter(|(key, _)| epochs.contains(&key.0))
        {
            self.remove(key, Dropped::Unneeded, counters);
        }
    }

    fn remove(&mut self, key: Key, reason: Dropped, counters: &mut Counters) {
        self.by_age.remove(&key.2);
        if let Some(entry) = self.entries.remove(&key) {
            self.bytes -= ENTRY_BYTES + entry.datagram.len();
            counters.count(reason, usize::from(!entry.trusted));
        }
    }
}

fn between(epoch: Epoch, first: Position, last: Position) -> RangeInclusive<Key> {
    (epoch, first, 0)..=(epoch, last, u64::MAX)
}
