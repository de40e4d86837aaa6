//! A second member, written from `docs/protocol.md` with none of this workspace's code. It can be
//! told to break one rule, to show that the vectors notice.

mod repair;
mod schemes;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};

use schemes::{Key, Path, Record};

const HEAD_STREAM: u64 = 65535;

/// A mistake that a member's author could make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mistake {
    NoFingerprintCheck,
    NoSlotCheck,
    NoStripeFilter,
    NoCopyOnGrowth,
    NoRepairPastBlockZero,
    NoneIsMixedAsZeros,
    NoneIsReblinded,
    PassingThroughKeepsSibling,
    SiblingsAreNotCut,
    RootIsAlwaysAtTheTop,
    LoneRootIsTheBlindedKey,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Keys { path: Vec<u8>, root: Key },
    Evicted,
    NotWhole,
}

pub struct Member {
    group: [u8; 8],
    public_key: Key,
    path: Path,
    mistake: Option<Mistake>,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count).unwrap()
    }

    fn array<const N: usize>(&mut self) -> [u8; N] {
        self.bytes(N).try_into().unwrap()
    }

    fn number(&mut self, bytes: usize) -> u64 {
        let digits = self.bytes(bytes).iter();
        digits.fold(0, |number, &digit| number << 8 | u64::from(digit))
    }
}

impl Member {
    pub fn new(welcome: &[u8], mistake: Option<Mistake>) -> Self {
        let mut welcome = Reader(&welcome[6..]);
        let group = welcome.array();
        welcome.bytes(8 + 8);
        let public_key = welcome.array();
        welcome.bytes(16);
        for _address in 0..3 {
            let version = welcome.number(1);
            welcome.bytes(if version == 4 { 6 } else { 18 });
        }
        welcome.bytes(5 * 8 + 11);
        Self {
            group,
            public_key,
            path: Path::read(welcome, mistake),
            mistake,
        }
    }

    pub fn receive(&mut self, head: &[u8], packets: &[Vec<u8>]) -> Outcome {
        let (signed, signature) = head.split_at(head.len() - 64);
        let key = UnparsedPublicKey::new(&ED25519, self.public_key);
        key.verify(signed, signature).unwrap();
        let mut head = Reader(&signed[12..]);
        let epoch = head.bytes(8);
        let [_scheme, height, unit_height, stripes] = head.array();
        head.bytes(4 + 2);
        let (parity_share, head_packets) = (head.number(2), head.number(4));
        let (salt, fingerprint) = (head.array(), head.bytes(16));

        let slot = self.path.slot;
        let stripe = (slot >> unit_height) % u64::from(stripes);
        let (mut unread, mut records) = (vec![head.0.to_vec()], Vec::new());
        let mut stripe_packets = None;
        while let Some(items) = unread.pop() {
            let mut items = Reader(&items);
            let (links, record_count) = (items.number(2), items.number(2));
            for _ in 0..links {
                let [first, last, stream, sequence] = [4, 4, 2, 4].map(|n| items.number(n));
                let hash = items.bytes(32);
                let ours = [HEAD_STREAM, stripe].contains(&stream)
                    || self.mistake == Some(Mistake::NoStripeFilter);
                if !(ours && (first..=last).contains(&slot)) {
                    continue;
                }
                let length = match stream {
                    HEAD_STREAM => head_packets,
                    _ => *stripe_packets.get_or_insert(sequence + 1),
                };
                let is_linked = |packet: &Vec<u8>| digest(&SHA256, packet).as_ref() == hash;
                let repaired = || {
                    let given_up = self.mistake == Some(Mistake::NoRepairPastBlockZero)
                        && sequence >= repair::BLOCK_PACKETS;
                    repair::rebuild(packets, stream, sequence, length, parity_share)
                        .filter(|packet| !given_up && is_linked(packet))
                };
                let received = packets.iter().find(|packet| is_linked(packet)).cloned();
                match received.or_else(repaired) {
                    Some(packet) => unread.push(packet[26..].to_vec()),
                    None => return Outcome::NotWhole,
                }
            }
            let mut previous = (0, 0);
            for _ in 0..record_count {
                let record = Record::read(&mut items, previous);
                previous = (record.level, record.index);
                if record.index == slot >> record.level {
                    records.push(record);
                }
            }
        }

        let Some(root) = self.path.apply(height.into(), salt, &records) else {
            return Outcome::Evicted;
        };
        let group_key = hkdf("rekeyd v1 group key", &root, &[&self.group, epoch, &salt]);
        if hkdf("rekeyd v1 fingerprint", &group_key, &[])[..16] != *fingerprint
            && self.mistake != Some(Mistake::NoFingerprintCheck)
        {
            return Outcome::Evicted;
        }
        let path = self.path.bytes();
        Outcome::Keys { path, root }
    }
}

fn hkdf(salt: &str, key: &Key, info: &[&[u8]]) -> Key {
    let (secret, mut out) = (
        Salt::new(HKDF_SHA256, salt.as_bytes()).extract(key),
        [0; 32],
    );
    let expanded = secret.expand(info, HKDF_SHA256).unwrap();
    expanded.fill(&mut out).unwrap();
    out
}
