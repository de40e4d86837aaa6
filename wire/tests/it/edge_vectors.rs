//! The vectors in `docs/protocol-edge-vectors.json` are what this code sends, and fail a member that
//! breaks a rule.
//!
//! Run with `REKEY_WRITE_EDGE_VECTORS=1` to add a story. Those that are released never change.

use std::fs;

use hex::encode as hex;
use rekey_crypto::GroupKey;
use rekey_keytree::Touch::{Join, Leave, Replace};
use rekey_keytree::{Geometry, Scheme, Touch};
use rekey_wire::enrol::Reply;
use rekey_wire::{Kind, Layout, Packet, Prefix};
use serde_json::{Value, json};

use crate::model::{GROUP, Gateway};
use crate::second_member::{Member, Mistake, Outcome};
use crate::vectors::keys;

const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs");
const FILE: &str = "protocol-edge-vectors.json";

struct Story {
    gateway: Gateway,
    slot: u32,
    evicted: bool,
    told: Value,
}

impl Story {
    fn new(name: &str, scheme: Scheme, geometry: Geometry, members: u32, slot: u32) -> Self {
        let layout = Layout::new(576, true, Layout::DEFAULT_PARITY_SHARE).unwrap();
        let gateway = Gateway::new(scheme, geometry, layout, members);
        let welcome = hex(Reply::Welcome(Box::new(gateway.welcome(slot))).encode());
        let keys = keys(gateway.standing(slot));
        Self {
            gateway,
            slot,
            evicted: false,
            told: json!({ "name": name, "slot": slot, "welcome": welcome, "keys": keys, "epochs": [] }),
        }
    }

    fn then(mut self, what: &str, touch: Touch, slots: impl IntoIterator<Item = u32>) -> Self {
        let changes: Vec<_> = slots.into_iter().map(|slot| (slot, touch)).collect();
        self.evicted |= changes.iter().any(|&(slot, _)| slot == self.slot);
        let datagrams = self.gateway.apply(changes).datagrams;
        self.tell(what, datagrams)
    }

    /// The first datagram is the head.
    fn tell(mut self, what: &str, mut datagrams: Vec<Vec<u8>>) -> Self {
        let head = datagrams.remove(0);
        datagrams.retain(|datagram| *datagram != head);
        let standing = self.gateway.standing(self.slot).filter(|_| !self.evicted);
        self.told["epochs"].as_array_mut().unwrap().push(json!({
            "epoch": self.gateway.info.epoch.0,
            "what": what,
            "head": hex(head),
            "packets": datagrams.iter().map(hex).collect::<Vec<_>>(),
            "keys": keys(standing),
        }));
        self
    }
}

fn small(name: &str, scheme: Scheme, members: u32, slot: u32) -> Story {
    Story::new(
        &format!("{}: {name}", scheme.name()),
        scheme,
        Geometry::default(),
        members,
        slot,
    )
}

/// A gateway's own head would fail the fingerprint check too, and hide a missing slot check.
fn slot_check() -> Story {
    let mut story = small("the slot check", Scheme::Lkh, 5, 4);
    let individual = story
        .gateway
        .standing(4)
        .unwrap()
        .keyring
        .individual()
        .clone();
    let records = story.gateway.apply([(4, Leave)]).records;
    let info = &mut story.gateway.info;
    let cut_path_gives = GroupKey::derive(&individual, GROUP.0, info.epoch.0, &info.salt);
    info.fingerprint = Some(cut_path_gives.fingerprint());
    let datagrams = story.gateway.pack(&records);
    let what = "the tree shrinks past the member; the fingerprint is made to fit its cut path";
    story.tell(what, datagrams)
}

fn stream(datagram: &[u8]) -> Option<u16> {
    Packet::parse(datagram).ok()?;
    Some(u16::from_be_bytes([datagram[20], datagram[21]]))
}

fn stripe_filter() -> Story {
    let geometry = Geometry::new(6, 2).unwrap();
    let mut story = Story::new(
        "lkh: another stripe's link",
        Scheme::Lkh,
        geometry,
        256,
        130,
    );
    let changes = (64..128).chain(192..256).map(|slot| (slot, Replace));
    let mut datagrams = story.gateway.apply(changes).datagrams;
    datagrams.retain(|datagram| stream(datagram) != Some(1));
    let what = "the link to stripe 1 spans the member's slot; that stream is left out";
    story.tell(what, datagrams)
}

fn repair() -> Story {
    let mut story = small("repair past block 0", Scheme::Lkh, 176, 175);
    let mut datagrams = story
        .gateway
        .apply((0..175).map(|slot| (slot, Replace)))
        .datagrams;
    let is_data = |datagram: &[u8]| Prefix::parse(datagram).unwrap().kind == Kind::Data;
    let in_stripe = |(_, it): &(usize, &Vec<u8>)| stream(it) == Some(0) && is_data(it);
    let stripe = datagrams.iter().enumerate().filter(in_stripe);
    let (last, _) = stripe
        .max_by_key(|(_, datagram)| &datagram[22..26])
        .unwrap();
    datagrams.remove(last);
    let first_parity = |it: &[u8]| stream(it) == Some(0) && !is_data(it) && it[25] == 0;
    datagrams.retain(|datagram| !first_parity(datagram));
    let what = "the last data packet of the stripe, and each block's first parity, are left out";
    story.tell(what, datagrams)
}

fn stories() -> Vec<Value> {
    let alone = |scheme| {
        small("the fingerprint check", scheme, 1, 0).then(
            "the only member is replaced",
            Replace,
            [0],
        )
    };
    let growth = |scheme| {
        small("growth by three levels", scheme, 4, 2)
            .then("slot 16 joins", Join, [16])
            .then("slot 8 joins", Join, [8])
            .then("both leave", Leave, [8, 16])
    };
    let sparse = small("none, and the root", Scheme::Oft, 16, 10)
        .then("the sibling at level 1 empties", Leave, [8, 9])
        .then("the member's half re-blinds around none", Leave, [0])
        .then("the sibling at level 0 empties", Leave, [11])
        .then("levels with no record and no sibling", Replace, [1])
        .then("the top passes through", Leave, 1..8)
        .then("the member is alone", Leave, 12..16)
        .then("slot 0 joins", Join, [0])
        .then("a wrap under the individual key, at the top", Replace, [0]);
    (Scheme::SERVED
        .into_iter()
        .flat_map(|scheme| [alone(scheme), growth(scheme)]))
    .chain([sparse, slot_check(), stripe_filter(), repair()])
    .map(|story| story.told)
    .collect()
}

fn published(file: &str) -> Vec<Value> {
    let text = fs::read_to_string(format!("{DOCS}/{file}")).unwrap();
    let vectors: Value = serde_json::from_str(&text).unwrap();
    vectors["stories"].as_array().unwrap().clone()
}

/// The first epoch at which the second member does not end up as the vector says.
fn first_failure(stories: &[Value], mistake: Option<Mistake>) -> Option<String> {
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    stories.iter().find_map(|story| {
        let mut member = Member::new(&bytes(&story["welcome"]), mistake);
        let failed = story["epochs"].as_array().unwrap().iter().find(|epoch| {
            let packets: Vec<_> = epoch["packets"]
                .as_array()
                .unwrap()
                .iter()
                .map(bytes)
                .collect();
            let expected = match &epoch["keys"] {
                Value::Null => Outcome::Evicted,
                keys => Outcome::Keys {
                    path: bytes(&keys["path"]),
                    root: bytes(&keys["root"]).try_into().unwrap(),
                },
            };
            member.receive(&bytes(&epoch["head"]), &packets) != expected
        })?;
        Some(format!("{}: {}", story["name"], failed["what"]))
    })
}

#[test]
fn the_published_edge_vectors_are_what_is_sent() {
    if std::env::var_os("REKEY_WRITE_EDGE_VECTORS").is_some() {
        let vectors = json!({ "stories": stories() });
        fs::write(format!("{DOCS}/{FILE}"), format!("{vectors:#}\n")).unwrap();
    }
    assert!(published(FILE) == stories(), "{FILE} differs");
}

#[test]
fn member_written_from_the_page_passes_all_vectors() {
    for file in ["protocol-vectors.json", FILE] {
        assert_eq!(first_failure(&published(file), None), None, "in {file}");
    }
}

#[test]
fn each_mistake_fails_a_vector() {
    use Mistake::*;
    let stories = published(FILE);
    let mut unnoticed = vec![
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
    ];
    unnoticed.retain(|&mistake| {
        let failure = first_failure(&stories, Some(mistake));
        println!("{mistake:?} fails {failure:?}");
        failure.is_none()
    });
    assert_eq!(unnoticed, []);
}
