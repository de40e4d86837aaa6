//! From a name's hash to its slot.
//!
//! A library's hash map hides its buckets, and so cannot prefetch them for a batch of names. In a
//! large group those cache misses are nearly all that a look-up costs.

use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;

use foldhash::quality::RandomState;
use rekey_crypto::prefetch;
use rekey_keytree::Slot;

use super::pages::Pages;

const MIN_BUCKETS: usize = 8;

/// Open addressing with linear probing. A bucket holds a hash in its high half and a slot in its
/// low half, or 0. A hash is never 0, and its high bits pick its home.
pub(super) struct Index {
    buckets: Pages<8>,
    mask: usize,
    shift: u32,
    len: usize,
    hasher: RandomState,
}

impl Index {
    pub fn with_room_for(names: usize) -> Self {
        let buckets = (names + names / 2).next_power_of_two().max(MIN_BUCKETS);
        let (mask, shift) = (buckets - 1, 32 - buckets.ilog2());
        Self {
            buckets: Pages::new(buckets),
            mask,
            shift,
            len: 0,
            hasher: RandomState::default(),
        }
    }

    #[inline]
    pub fn hash(&self, name: &[u8]) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(name);
        (hasher.finish() as u32).max(1)
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        let (buckets, home) = (&*self.buckets, self.home(hash));
        prefetch(&buckets[home]);
        prefetch(&buckets[(home + 3) & self.mask]);
    }

    /// Brings the buckets of many hashes into the cache. The reads are a few instructions apart,
    /// so their misses overlap, and so do the walks of the page tables that nearly each one needs.
    #[inline]
    pub fn warm(&self, hashes: impl Iterator<Item = u32>) {
        let buckets = &*self.buckets;
        black_box(hashes.fold(0, |any, hash| {
            let home = self.home(hash);
            any | buckets[home][0] | buckets[(home + 5) & self.mask][0]
        }));
    }

    /// The bucket and slot of the first entry with this hash that `accept`s, or else the empty
    /// bucket where such an entry would go.
    #[inline]
    pub fn find(
        &self,
        hash: u32,
        mut accept: impl FnMut(Slot) -> bool,
    ) -> Result<(usize, Slot), usize> {
        let (buckets, mut at) = (&*self.buckets, self.home(hash));
        loop {
            let entry = u64::from_ne_bytes(buckets[at]);
            if entry == 0 {
                return Err(at);
            }
            if (entry >> 32) as u32 == hash && accept(Slot(entry as u32)) {
                return Ok((at, Slot(entry as u32)));
            }
            at = (at + 1) & self.mask;
        }
    }

    /// `bucket` is what [`Self::find`] just returned for a miss.
    #[inline]
    pub fn fill(&mut self, bucket: usize, hash: u32, slot: Slot) {
        self.buckets[bucket] = (u64::from(hash) << 32 | u64::from(slot.0)).to_ne_bytes();
        self.len += 1;
        if self.len > self.mask - self.mask / 4 - 1 {
            self.rebuild();
        }
    }

    /// For a name that is known to be absent.
    #[inline]
    pub fn insert(&mut self, hash: u32, slot: Slot) {
        if let Err(bucket) = self.find(hash, |_| false) {
            self.fill(bucket, hash, slot);
        }
    }

    /// Closes the gap by moving later entries back, so churn leaves nothing behind.
    #[inline]
    pub fn remove(&mut self, mut gap: usize) {
        let (mask, shift, buckets) = (self.mask, self.shift, &mut *self.buckets);
        let mut at = (gap + 1) & mask;
        while buckets[at] != [0; 8] {
            let home = (u64::from_ne_bytes(buckets[at]) >> 32 >> shift) as usize;
            if at.wrapping_sub(home) & mask >= at.wrapping_sub(gap) & mask {
                buckets[gap] = buckets[at];
                gap = at;
            }
            at = (at + 1) & mask;
        }
        buckets[gap] = [0; 8];
        self.len -= 1;
    }

    /// Gives memory back after a group has shrunk.
    pub fn trim(&mut self) {
        if self.len < self.mask / 16 {
            self.rebuild();
        }
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        (hash >> self.shift) as usize
    }

    /// Entries lie in the order of their hashes, so this reads and writes straight through.
    #[cold]
    fn rebuild(&mut self) {
        let fresh = Self {
            hasher: self.hasher.clone(),
            ..Self::with_room_for(self.len + 1)
        };
        let old = std::mem::replace(self, fresh);
        for entry in old
            .buckets
            .iter()
            .map(|&bytes| u64::from_ne_bytes(bytes))
            .filter(|&entry| entry != 0)
        {
            self.insert((entry >> 32) as u32, Slot(entry as u32));
        }
    }
}
