//! The name in each slot.

use rekey_crypto::prefetch;
use rekey_keytree::Slot;

use super::pages::Pages;

/// A length byte and the name or, for a long name, its place in `long`. Length 0 is a vacancy.
const ENTRY_BYTES: usize = 24;
const CHUNK_SLOTS: usize = 1 << 18;

/// Chunks let it grow with no copy, and so with no moment at twice its size.
#[derive(Default)]
pub(crate) struct Table {
    chunks: Vec<Pages<ENTRY_BYTES>>,
    long: Vec<Box<[u8]>>,
    unused_long: Vec<u32>,
}

impl Table {
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&[u8]> {
        let entry = self.entry(slot)?;
        match usize::from(entry[0]) {
            0 => None,
            length @ ..ENTRY_BYTES => Some(&entry[1..=length]),
            _ => Some(&self.long[long_place(entry) as usize]),
        }
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(entry) = self.entry(slot) {
            prefetch(&entry[0]);
            prefetch(&entry[ENTRY_BYTES - 1]);
        }
    }

    /// `name` has 1 to 255 bytes.
    #[inline]
    pub fn set(&mut self, slot: Slot, name: &[u8]) {
        self.clear(slot);
        if self.entry(slot).is_none() {
            self.grow_to(slot);
        }
        let (chunk, at) = place(slot);
        let entry = &mut self.chunks[chunk][at];
        entry[0] = name.len() as u8;
        if name.len() < ENTRY_BYTES {
            entry[1..=name.len()].copy_from_slice(name);
            return;
        }
        let long = self.unused_long.pop().unwrap_or_else(|| {
            self.long.push(Box::default());
            self.long.len() as u32 - 1
        });
        self.long[long as usize] = name.into();
        entry[4..8].copy_from_slice(&long.to_ne_bytes());
    }

    #[inline]
    pub fn clear(&mut self, slot: Slot) {
        let (chunk, at) = place(slot);
        let Some(entry) = self
            .chunks
            .get_mut(chunk)
            .and_then(|chunk| chunk.get_mut(at))
        else {
            return;
        };
        if usize::from(std::mem::take(&mut entry[0])) >= ENTRY_BYTES {
            self.long[long_place(entry) as usize] = Box::default();
            self.unused_long.push(long_place(entry));
        }
    }

    /// Every name, in order of slot.
    pub fn iter(&self) -> impl Iterator<Item = (Slot, &[u8])> {
        let chunks = self.chunks.iter().enumerate();
        let slots = chunks.flat_map(|(at, chunk)| at * CHUNK_SLOTS..at * CHUNK_SLOTS + chunk.len());
        slots
            .map(|slot| Slot(slot as u32))
            .filter_map(|slot| Some((slot, self.get(slot)?)))
    }

    /// Frees the chunks that lie well beyond a tree of this height, which are all vacant.
    pub fn trim(&mut self, height: u8) {
        self.chunks
            .truncate((2usize << height).div_ceil(CHUNK_SLOTS));
    }

    #[inline]
    fn entry(&self, slot: Slot) -> Option<&[u8; ENTRY_BYTES]> {
        let (chunk, at) = place(slot);
        self.chunks.get(chunk)?.get(at)
    }

    /// The first chunk doubles, so that small groups stay small.
    #[cold]
    fn grow_to(&mut self, slot: Slot) {
        let (chunk, at) = place(slot);
        if self.chunks.len() <= chunk {
            self.chunks.resize_with(chunk + 1, Pages::default);
        }
        let slots = if chunk == 0 {
            (at + 1).next_power_of_two().max(4)
        } else {
            CHUNK_SLOTS
        };
        let old = std::mem::replace(&mut self.chunks[chunk], Pages::new(slots));
        self.chunks[chunk][..old.len()].copy_from_slice(&old);
    }
}

#[inline]
fn place(slot: Slot) -> (usize, usize) {
    (slot.0 as usize / CHUNK_SLOTS, slot.0 as usize % CHUNK_SLOTS)
}

fn long_place(entry: &[u8; ENTRY_BYTES]) -> u32 {
    u32::from_ne_bytes([entry[4], entry[5], entry[6], entry[7]])
}
