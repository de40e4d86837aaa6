//! The page's section "Schemes". `None` is its *none*, or being shut out.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_256, EncryptingKey, UnboundCipherKey};
use aws_lc_rs::digest::{SHA256, digest};

use super::{Mistake, Reader};

pub type Key = [u8; 32];
type Wrap = [u8; 48];

const LKH: u64 = 1;
const OFT: u64 = 2;

pub struct Record {
    pub level: usize,
    pub index: u64,
    marks: u8,
    /// Left, right and re-blind.
    wraps: [Option<Wrap>; 3],
}

pub struct Path {
    pub slot: u64,
    scheme: u64,
    individual: Key,
    own: Vec<Key>,
    sibling: Vec<Option<Key>>,
    salt: [u8; 11],
    mistake: Option<Mistake>,
}

impl Record {
    pub(super) fn read(items: &mut Reader<'_>, previous: (usize, u64)) -> Self {
        let [marks] = items.array();
        let (level, index) = if marks & 0x80 == 0 {
            (previous.0 + 1, previous.1 / 2)
        } else {
            let node = items.number(4);
            let level = node.trailing_zeros() as usize;
            (level, node >> (level + 1))
        };
        let wraps = [0x04, 0x08, 0x20].map(|mark| (marks & mark != 0).then(|| items.array()));
        Self {
            level,
            index,
            marks,
            wraps,
        }
    }

    fn has_members(&self, side: usize) -> bool {
        self.marks & (1 << side) != 0
    }
}

impl Path {
    pub(super) fn read(mut welcome: Reader<'_>, mistake: Option<Mistake>) -> Self {
        let [scheme, height, slot] = [1, 1, 4].map(|bytes| welcome.number(bytes));
        let individual = welcome.array();
        let leaf = match scheme {
            OFT => welcome.array(),
            _ => individual,
        };
        let above = (0..height).map(|_| welcome.array());
        let own = [leaf].into_iter().chain(above).collect();
        let sibling = welcome.0.as_chunks().0.iter();
        Self {
            slot,
            scheme,
            individual,
            own,
            sibling: sibling
                .map(|&key| (key != [0; 32]).then_some(key))
                .collect(),
            salt: [0; 11],
            mistake,
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        if self.scheme != OFT {
            return self.own[1..].concat();
        }
        let sibling = self.sibling[..self.own.len() - 1].iter();
        let sibling = sibling.map(|key| key.unwrap_or_default());
        self.own.iter().copied().chain(sibling).flatten().collect()
    }

    /// Gives the root.
    pub fn apply(&mut self, height: usize, salt: [u8; 11], records: &[Record]) -> Option<Key> {
        self.salt = salt;
        let filling = match self.mistake {
            Some(Mistake::NoCopyOnGrowth) => [0; 32],
            _ => *self.own.last().unwrap(),
        };
        self.own.resize(height + 1, filling);
        if height > self.sibling.len() || !self.errs(Mistake::SiblingsAreNotCut) {
            self.sibling.resize(height, None);
        }
        let at = |level| records.iter().find(|record| record.level == level);
        let side_is_empty = |level| at(level).is_some_and(|it| !it.has_members(self.side(level)));
        if self.slot >> height != 0 && !self.errs(Mistake::NoSlotCheck)
            || (1..=height).any(side_is_empty)
        {
            return None;
        }
        let records: Vec<_> = (0..=height).map(at).collect();
        match self.scheme {
            OFT => self.oft(&records),
            _ => self.lkh(&records),
        }
    }

    /// Both `lkh` and `lkh-chain`.
    fn lkh(&mut self, records: &[Option<&Record>]) -> Option<Key> {
        let mut next = None;
        for (level, record) in records.iter().enumerate().skip(1) {
            let Some(record) = record else { continue };
            let (side, below) = (self.side(level), self.own[level - 1]);
            let opened = record.wraps[side].map(|wrap| self.open(&below, level, wrap));
            self.own[level] = if self.scheme == LKH {
                opened.unwrap_or(Some(below))?
            } else if record.has_members(1 - side) {
                let [own, carried] = split(&opened.unwrap_or(next)?);
                next = Some(carried);
                own
            } else {
                below
            };
        }
        self.own.last().copied()
    }

    fn oft(&mut self, records: &[Option<&Record>]) -> Option<Key> {
        let mut secret = self.individual;
        if let Some(wrap) = records[0].and_then(|leaf| leaf.wraps[0]) {
            self.own[0] = hash(1, &[self.open(&secret, 0, wrap)?]);
        }
        for (level, record) in records.iter().enumerate().skip(1) {
            let (side, below) = (self.side(level), level - 1);
            let Some(record) = record else {
                if self.sibling[below].is_some() || self.errs(Mistake::NoneIsMixedAsZeros) {
                    secret = self.mixed(level);
                }
                continue;
            };
            if !record.has_members(1 - side) {
                if !self.errs(Mistake::PassingThroughKeepsSibling) {
                    self.sibling[below] = None;
                }
                self.own[level] = self.own[below];
                continue;
            }
            if let Some(wrap) = record.wraps[side] {
                self.sibling[below] = Some(self.open(&secret, level, wrap)?);
            }
            if let Some(wrap) = record.wraps[2]
                && usize::from(record.marks & 0x40 != 0) == side
            {
                let blinding = self.open(&secret, level + 0x20, wrap)?;
                self.reblind(level, &blinding);
            }
            if record.marks & 0x10 != 0 {
                let stepped = match record.wraps[side] {
                    Some(_) => &mut self.own[below],
                    None => self.sibling[below].as_mut()?,
                };
                *stepped = hash(2, &[*stepped]);
            }
            if self.sibling[below].is_some() {
                secret = self.mixed(level);
            }
            self.own[level] = hash(1, &[secret]);
        }
        let height = records.len() - 1;
        Some(match self.sibling.iter().rposition(Option::is_some) {
            Some(_) if self.errs(Mistake::RootIsAlwaysAtTheTop) => self.mixed(height),
            Some(below) => self.mixed(below + 1),
            None if self.errs(Mistake::LoneRootIsTheBlindedKey) => self.own[0],
            None => self.individual,
        })
    }

    fn reblind(&mut self, level: usize, blinding: &Key) {
        let reblind = |key: Key| hash(1, &[std::array::from_fn(|n| key[n] ^ blinding[n])]);
        let none = self.errs(Mistake::NoneIsReblinded).then_some([0; 32]);
        for own in self.own[..level].iter_mut().skip(1) {
            *own = reblind(*own);
        }
        for sibling in self.sibling[..level - 1].iter_mut().skip(1) {
            *sibling = sibling.or(none).map(reblind);
        }
    }

    fn mixed(&self, level: usize) -> Key {
        let own = self.own.get(level - 1).copied();
        let mut pair = [own, self.sibling[level - 1]].map(Option::unwrap_or_default);
        pair.rotate_left(self.side(level));
        hash(3, &pair)
    }

    fn open(&self, key: &Key, purpose: usize, mut wrap: Wrap) -> Option<Key> {
        let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).unwrap());
        let nonce = [&self.salt[..], &[purpose as u8]].concat();
        let nonce = Nonce::try_assume_unique_for_key(&nonce).unwrap();
        let opened = key.open_in_place(nonce, Aad::empty(), &mut wrap).ok()?;
        opened.try_into().ok()
    }

    fn side(&self, level: usize) -> usize {
        (self.slot >> (level - 1) & 1) as usize
    }

    fn errs(&self, mistake: Mistake) -> bool {
        self.mistake == Some(mistake)
    }
}

fn hash(tag: u8, keys: &[Key]) -> Key {
    let input = [&[tag], keys.as_flattened()].concat();
    digest(&SHA256, &input).as_ref().try_into().unwrap()
}

fn split(secret: &Key) -> [Key; 2] {
    let mut halves = [[0xff; 32]; 2];
    let blocks = halves.as_flattened_mut();
    for block in 0..4 {
        blocks[16 * block + 15] = block as u8;
    }
    let key = EncryptingKey::ecb(UnboundCipherKey::new(&AES_256, secret).unwrap());
    key.unwrap().encrypt(blocks).unwrap();
    halves
}
