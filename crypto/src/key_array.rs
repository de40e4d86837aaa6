//! Storage for many keys: aligned to cache lines, on huge pages when large, and wiped on drop.

use std::alloc::{Layout, handle_alloc_error};
use std::fmt;
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

use crate::KeyBytes;

const CACHE_LINE_BYTES: usize = 64;
const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// A fixed number of keys, all zero at first. Keys `2i` and `2i + 1` share a cache line.
///
/// From 2 MiB up the array is a mapping of its own, which on Linux asks for huge pages and is left
/// out of core dumps.
pub struct KeyArray {
    memory: Memory,
    /// Where the aligned keys lie in `memory`, in bytes.
    start: usize,
    end: usize,
}

enum Memory {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl KeyArray {
    /// Allocates `len` keys. Like `Vec`, it aborts if there is no memory for them.
    pub fn new(len: usize) -> Self {
        if len == 0 {
            return Self::default();
        }
        let layout = Layout::array::<KeyBytes>(len).expect("the keys fit the address space");
        let bytes = layout.size();
        let (memory, start) = if bytes < HUGE_PAGE_BYTES {
            let heap = vec![0; bytes + CACHE_LINE_BYTES - 1];
            let start = padding(&heap, CACHE_LINE_BYTES);
            (Memory::Heap(heap), start)
        } else {
            let map = MmapMut::map_anon(bytes + HUGE_PAGE_BYTES)
                .unwrap_or_else(|_| handle_alloc_error(layout));
            let start = padding(&map, HUGE_PAGE_BYTES);
            // The array works without either hint, and some kernels refuse them.
            #[cfg(target_os = "linux")]
            {
                let _ = map.advise_range(memmap2::Advice::HugePage, start, bytes);
                let _ = map.advise(memmap2::Advice::DontDump);
            }
            (Memory::Mapped(map), start)
        };
        Self {
            memory,
            start,
            end: start + bytes,
        }
    }

    fn wipe(&mut self) {
        // Writing to a page that was never used would make the kernel allocate it.
        for page in self.as_flattened_mut().chunks_mut(PAGE_BYTES) {
            if page.iter().fold(0, |any, byte| any | byte) != 0 {
                page.fill(0);
                zeroize::optimization_barrier(page);
            }
        }
    }
}

fn padding(memory: &[u8], alignment: usize) -> usize {
    memory.as_ptr().addr().wrapping_neg() % alignment
}

impl Default for KeyArray {
    fn default() -> Self {
        Self {
            memory: Memory::Heap(Vec::new()),
            start: 0,
            end: 0,
        }
    }
}

impl Deref for KeyArray {
    type Target = [KeyBytes];

    #[inline]
    fn deref(&self) -> &[KeyBytes] {
        let bytes: &[u8] = match &self.memory {
            Memory::Heap(heap) => heap,
            Memory::Mapped(map) => map,
        };
        bytes[self.start..self.end].as_chunks().0
    }
}

impl DerefMut for KeyArray {
    #[inline]
    fn deref_mut(&mut self) -> &mut [KeyBytes] {
        let bytes: &mut [u8] = match &mut self.memory {
            Memory::Heap(heap) => heap,
            Memory::Mapped(map) => map,
        };
        bytes[self.start..self.end].as_chunks_mut().0
    }
}

impl fmt::Debug for KeyArray {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyArray({} keys)", self.len())
    }
}

impl Drop for KeyArray {
    fn drop(&mut self) {
        self.wipe();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wiping_clears_every_used_page() {
        for len in [1, 129, 70_001] {
            let mut keys = KeyArray::new(len);
            for index in [0, len / 2, len - 1] {
                keys[index][31] = 1;
            }
            keys.wipe();
            assert!(keys.iter().all(|key| *key == [0; 32]), "{len} keys");
        }
    }
}
