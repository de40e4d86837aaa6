//! One bit for each node of a tree: whether any member lies below it.
//!
//! Nodes are numbered as in a binary heap: the root is 1 and the children of `n` are `2n` and
//! `2n + 1`. Subtrees lay their keys out the same way, which puts siblings in one cache line.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Occupancy {
    height: u8,
    words: Vec<u64>,
}

/// The `sides` of a node that has members under both children.
pub(crate) const BOTH_SIDES: u8 = 3;

impl Occupancy {
    pub fn new(height: u8) -> Self {
        Self {
            height,
            words: vec![0; (2usize << height).div_ceil(64)],
        }
    }

    pub fn height(&self) -> u8 {
        self.height
    }

    /// The heap number of the node at `level` and `index`.
    #[inline]
    pub fn number(&self, level: u8, index: u32) -> u32 {
        (1 << (self.height - level)) + index
    }

    #[inline]
    pub fn is_leaf(&self, number: u32) -> bool {
        number >> self.height != 0
    }

    #[inline]
    pub fn get(&self, number: u32) -> bool {
        self.words[number as usize / 64] >> (number % 64) & 1 != 0
    }

    /// Which children of an inner node are occupied: bit 0 the left, bit 1 the right.
    #[inline]
    pub fn sides(&self, number: u32) -> u8 {
        (self.words[number as usize / 32] >> (number % 32 * 2) & 3) as u8
    }

    pub fn is_empty(&self) -> bool {
        !self.get(1)
    }

    /// Occupies or vacates a leaf, and puts its ancestors right.
    #[inline]
    pub fn set_leaf(&mut self, index: u32, occupied: bool) {
        let mut number = self.number(0, index);
        while self.get(number) != occupied {
            self.words[number as usize / 64] ^= 1 << (number % 64);
            if number == 1 || self.get(number ^ 1) {
                break;
            }
            number /= 2;
        }
    }

    /// The node that an occupied node passes through to: a leaf, or one with members on both sides.
    #[inline]
    pub fn descend(&self, mut number: u32) -> u32 {
        while !self.is_leaf(number) && self.sides(number) != BOTH_SIDES {
            number = 2 * number + u32::from(self.sides(number) >> 1);
        }
        number
    }

    /// The first leaf from `index` on that is `occupied`, or that is not.
    pub fn next_leaf(&self, index: u32, occupied: bool) -> Option<u32> {
        let leaves = 1u32 << self.height;
        let flip = if occupied { 0 } else { u64::MAX };
        let mut number = leaves + index;
        while number < 2 * leaves {
            let rest = (self.words[number as usize / 64] ^ flip) >> (number % 64);
            if rest != 0 {
                return Some(number + rest.trailing_zeros() - leaves).filter(|&leaf| leaf < leaves);
            }
            number = (number | 63) + 1;
        }
        None
    }

    pub fn leaves(&self) -> impl Iterator<Item = u32> {
        std::iter::successors(self.next_leaf(0, true), |leaf| {
            self.next_leaf(leaf + 1, true)
        })
    }

    /// The same leaves in a tree of another height. Leaves that do not fit are dropped.
    pub fn resized(&self, height: u8) -> Self {
        let mut resized = Self::new(height);
        let kept = self.height.min(height);
        for level in 0..=kept {
            let (from, to) = (self.number(level, 0), resized.number(level, 0));
            let count = 1u32 << (kept - level);
            if count >= 64 {
                let words = &self.words[from as usize / 64..][..count as usize / 64];
                resized.words[to as usize / 64..][..words.len()].copy_from_slice(words);
            } else {
                (0..count)
                    .filter(|i| self.get(from + i))
                    .for_each(|i| resized.mark(to + i));
            }
        }
        if resized.get(resized.number(kept, 0)) {
            (kept..height).for_each(|level| resized.mark(resized.number(level + 1, 0)));
        }
        resized
    }

    /// The heap numbers of the occupied nodes, in rising runs.
    pub fn runs(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        self.words.iter().enumerate().flat_map(|(at, &word)| {
            let mut done = 0;
            std::iter::from_fn(move || {
                let rest = word.checked_shr(done).filter(|&rest| rest != 0)?;
                let start = done + rest.trailing_zeros();
                done = start + (word >> start).trailing_ones();
                Some(64 * at + start as usize..64 * at + done as usize)
            })
        })
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// `None` unless every inner bit follows from the leaves.
    pub fn from_words(height: u8, words: Vec<u64>) -> Option<Self> {
        let read = Self { height, words };
        let nodes = 2u32 << height;
        let sound = read.words.len() == (nodes as usize).div_ceil(64)
            && !read.get(0)
            && (nodes >= 64 || read.words[0] >> nodes == 0)
            && (1..nodes / 2).all(|number| read.get(number) == (read.sides(number) != 0));
        sound.then_some(read)
    }

    fn mark(&mut self, number: u32) {
        self.words[number as usize / 64] |= 1 << (number % 64);
    }
}
