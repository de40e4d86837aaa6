//! The name in each slot.
//!
//! An entry is a length byte and the name, and length 0 is a vacancy. A name too long for that is
//! **spilled** to the heap, and its entry says where. Each chunk of slots picks the width of entry
//! that takes the least memory for its own names.

use std::hint::black_box;

use rekey_crypto::{KeyArray, prefetch};
use rekey_keytree::Slot;

use super::WINDOW;

const CHUNK_SLOTS: usize = 1 << 18;
/// With widths that are multiples of four, this many slots fill whole keys of a [`KeyArray`].
const MIN_SLOTS: usize = 8;
/// Room for the length and, from byte 4, the place of a spilled name.
const MIN_WIDTH: usize = 8;
const MAX_WIDTH: usize = 256;
/// About what a spilled name takes beside its own bytes.
const SPILL_BYTES: usize = 32;

/// Chunks let it grow with no copy, and so with no moment at twice its size.
#[derive(Default)]
pub(crate) struct Table {
    chunks: Vec<Chunk>,
}

#[derive(Default)]
struct Chunk {
    /// On huge pages once there are many, since look-ups land all over them.
    entries: KeyArray,
    slots: usize,
    width: usize,
    spilled: Vec<Box<[u8]>>,
    unused_spilled: Vec<u32>,
    /// With more spilled names than this, the width is chosen again.
    most_spilled: usize,
}

impl Table {
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&[u8]> {
        let (chunk, at) = place(slot);
        self.chunks.get(chunk)?.get(at)
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let (chunk, at) = place(slot);
        if let Some([first, .., last]) = self.chunks.get(chunk).and_then(|chunk| chunk.entry(at)) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// As [`Index::warm`](super::Index::warm), for the entries of up to [`WINDOW`] slots. They are
    /// all found before the first is read, which keeps the reads close together.
    pub fn warm(&self, slots: impl Iterator<Item = Slot>) {
        let mut entries = [&[][..]; WINDOW];
        for (entry, (chunk, at)) in entries.iter_mut().zip(slots.map(place)) {
            let chunk = self.chunks.get(chunk);
            *entry = chunk.and_then(|chunk| chunk.entry(at)).unwrap_or_default();
        }
        black_box(entries.iter().fold(0, |any, entry| match entry {
            [first, .., last] => any | first | last,
            _ => any,
        }));
    }

    /// `name` has 1 to 255 bytes.
    #[inline]
    pub fn set(&mut self, slot: Slot, name: &[u8]) {
        let (chunk, at) = place(slot);
        if self.chunks.get(chunk).is_none_or(|chunk| at >= chunk.slots) {
            self.grow_to(chunk, at);
        }
        let chunk = &mut self.chunks[chunk];
        chunk.clear(at);
        chunk.fill(at, name);
        if chunk.spilled.len() > chunk.most_spilled {
            chunk.lay_out(chunk.slots);
        }
    }

    #[inline]
    pub fn clear(&mut self, slot: Slot) {
        let (chunk, at) = place(slot);
        if let Some(chunk) = self.chunks.get_mut(chunk) {
            chunk.clear(at);
        }
    }

    /// Every name, in order of slot.
    pub fn iter(&self) -> impl Iterator<Item = (Slot, &[u8])> {
        self.iter_from(Slot(0))
    }

    /// The names from a slot on, in order.
    pub fn iter_from(&self, first: Slot) -> impl Iterator<Item = (Slot, &[u8])> {
        let chunks = self.chunks.iter().enumerate().skip(place(first).0);
        chunks.flat_map(move |(number, chunk)| {
            let base = number * CHUNK_SLOTS;
            let places = (first.0 as usize).saturating_sub(base)..chunk.slots;
            places.filter_map(move |at| Some((Slot((base + at) as u32), chunk.get(at)?)))
        })
    }

    /// Frees the chunks that lie well beyond a tree of this height, which are all vacant.
    pub fn trim(&mut self, height: u8) {
        self.chunks
            .truncate((2usize << height).div_ceil(CHUNK_SLOTS));
    }

    /// The first chunk doubles, so that small groups stay small. A later one starts with the width
    /// of the one before.
    #[cold]
    fn grow_to(&mut self, chunk: usize, at: usize) {
        if self.chunks.len() <= chunk {
            self.chunks.resize_with(chunk + 1, Chunk::default);
        }
        match chunk.checked_sub(1) {
            None => self.chunks[0].lay_out((at + 1).next_power_of_two().max(MIN_SLOTS)),
            Some(before) => {
                let width = self.chunks[before].width.max(MIN_WIDTH);
                self.chunks[chunk] = Chunk::new(CHUNK_SLOTS, width);
            }
        }
    }
}

impl Chunk {
    fn new(slots: usize, width: usize) -> Self {
        Self {
            entries: KeyArray::new(slots * width / 32),
            slots,
            width,
            most_spilled: slots / 64,
            ..Self::default()
        }
    }

    #[inline]
    fn entry(&self, at: usize) -> Option<&[u8]> {
        let bytes = self.entries.as_flattened();
        bytes.get(at * self.width..(at + 1) * self.width)
    }

    #[inline]
    fn get(&self, at: usize) -> Option<&[u8]> {
        let entry = self.entry(at)?;
        match usize::from(*entry.first()?) {
            0 => None,
            length if length < entry.len() => Some(&entry[1..=length]),
            _ => Some(&self.spilled[spilled_place(entry) as usize]),
        }
    }

    fn iter(&self) -> impl Iterator<Item = (usize, &[u8])> {
        (0..self.slots).filter_map(|at| Some((at, self.get(at)?)))
    }

    /// The entry is vacant.
    #[inline]
    fn fill(&mut self, at: usize, name: &[u8]) {
        let entry = &mut self.entries.as_flattened_mut()[at * self.width..][..self.width];
        entry[0] = name.len() as u8;
        if name.len() < entry.len() {
            return entry[1..=name.len()].copy_from_slice(name);
        }
        let place = self.unused_spilled.pop().unwrap_or_else(|| {
            self.spilled.push(Box::default());
            self.spilled.len() as u32 - 1
        });
        self.spilled[place as usize] = name.into();
        entry[4..8].copy_from_slice(&place.to_ne_bytes());
    }

    #[inline]
    fn clear(&mut self, at: usize) {
        if at >= self.slots {
            return;
        }
        let entry = &mut self.entries.as_flattened_mut()[at * self.width..][..self.width];
        if usize::from(std::mem::take(&mut entry[0])) >= entry.len() {
            let place = spilled_place(entry);
            self.spilled[place as usize] = Box::default();
            self.unused_spilled.push(place);
        }
    }

    /// Moves the names into `slots` entries of the best width. It is not done again for the same
    /// size until twice as many names are spilled.
    #[cold]
    fn lay_out(&mut self, slots: usize) {
        let mut by_length = [0; MAX_WIDTH];
        self.iter().for_each(|(_, name)| by_length[name.len()] += 1);
        let names: usize = by_length.iter().sum();
        let bytes_at = |&width: &usize| -> usize {
            let spilled = |length| by_length[length] * (length + SPILL_BYTES);
            names * width + (width..MAX_WIDTH).map(spilled).sum::<usize>()
        };
        let widths = (MIN_WIDTH..=MAX_WIDTH).step_by(4);
        let mut moved = Self::new(slots, widths.min_by_key(bytes_at).unwrap_or(MIN_WIDTH));
        self.iter().for_each(|(at, name)| moved.fill(at, name));
        moved.most_spilled += 2 * moved.spilled.len();
        *self = moved;
    }
}

#[inline]
fn place(slot: Slot) -> (usize, usize) {
    (slot.0 as usize / CHUNK_SLOTS, slot.0 as usize % CHUNK_SLOTS)
}

fn spilled_place(entry: &[u8]) -> u32 {
    u32::from_ne_bytes([entry[4], entry[5], entry[6], entry[7]])
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn entries_fit_the_usual_name_and_a_rare_long_one_is_spilled() {
        for (length, width) in [(1, 8), (8, 12), (23, 24), (36, 40), (255, 256)] {
            let mut table = Table::default();
            for slot in 0..1000 {
                let length = if slot % 400 == 399 { 255 } else { length };
                table.set(Slot(slot), &vec![b'x'; length]);
            }
            assert_eq!(table.chunks[0].width, width, "names of {length} bytes");
        }
    }

    #[test]
    fn names_outlast_changes_of_width() {
        let rng = &mut StdRng::seed_from_u64(1);
        let (mut table, mut model) = (Table::default(), BTreeMap::new());
        let mut widths = Vec::new();
        for longest in [7, 30, 5, 255, 12] {
            for _ in 0..4000 {
                let chunk = if rng.random_ratio(1, 50) { 2 } else { 0 };
                let slot = Slot(chunk * CHUNK_SLOTS as u32 + rng.random_range(0..700));
                if rng.random_ratio(1, 4) {
                    table.clear(slot);
                    model.remove(&slot);
                } else {
                    let name = vec![rng.random(); rng.random_range(1..=longest)];
                    table.set(slot, &name);
                    model.insert(slot, name);
                }
            }
            assert!((table.iter()).eq(model.iter().map(|(&slot, name)| (slot, &name[..]))));
            for first in [350, 701, 2 * CHUNK_SLOTS as u32 + 350, u32::MAX].map(Slot) {
                let slots = table.iter_from(first).map(|(slot, _)| slot);
                assert!(slots.eq(model.range(first..).map(|(&slot, _)| slot)));
            }
            assert_eq!(table.get(Slot(CHUNK_SLOTS as u32)), None);
            widths.push(table.chunks[0].width);
        }
        assert_eq!(widths, [8, 28, 28, 8, 8]);
    }
}
