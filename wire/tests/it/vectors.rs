//! The test vectors in `docs/protocol-vectors.json` are what this code sends.
//!
//! Run with `REKEY_WRITE_VECTORS=1` to write them anew, after a deliberate change of the protocol.

use std::fs;
use std::time::Duration;

use hex::encode as hex;
use rekey_keytree::{Geometry, Scheme, Touch};
use rekey_wire::catch_up::{Answer, Query};
use rekey_wire::enrol::{Action, Held, Reply, Request};
use rekey_wire::{Layout, Standing};
use serde_json::{Value, json};

use crate::model::{GROUP, Gateway, SIGNING_SEED};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/protocol-vectors.json");
const SLOT: u32 = 2;

/// What a member holds, or null once it is evicted.
pub fn keys(standing: Option<Standing>) -> Value {
    let Some(standing) = standing else {
        return Value::Null;
    };
    let (key, mut exported) = (standing.group_key(GROUP), [0; 32]);
    key.export(b"example", &mut exported).unwrap();
    json!({
        "path": hex(standing.keyring.path_bytes()),
        "root": hex(standing.keyring.root().expose()),
        "fingerprint": key.fingerprint().to_string(),
        "export_example_32": hex(exported),
    })
}

fn story(name: &str, mut gateway: Gateway, epochs: Vec<(&str, Vec<(u32, Touch)>)>) -> Value {
    let welcome = hex(Reply::Welcome(Box::new(gateway.welcome(SLOT))).encode());
    let first_keys = keys(gateway.standing(SLOT));
    let epochs = epochs.into_iter().map(|(what, changes)| {
        let mut datagrams = gateway.apply(changes).datagrams;
        let head = datagrams.remove(0);
        let packets: Vec<_> = datagrams.iter().filter(|datagram| **datagram != head).map(hex).collect();
        let epoch = gateway.info.epoch.0;
        json!({ "epoch": epoch, "what": what, "head": hex(head), "packets": packets, "keys": keys(gateway.standing(SLOT)) })
    });
    json!({ "name": name, "welcome": welcome, "keys": first_keys, "epochs": epochs.collect::<Vec<_>>() })
}

fn stories() -> Vec<Value> {
    use Touch::{Join, Leave, Replace};
    let layout = Layout::new(576, true, Layout::DEFAULT_PARITY_SHARE).unwrap();
    let of_scheme = |scheme: Scheme| {
        let epochs = vec![
            ("slot 7 joins, in the other half", vec![(7, Join)]),
            ("slot 5 leaves, in the other half", vec![(5, Leave)]),
            (
                "slot 0 is replaced, in the member's half",
                vec![(0, Replace)],
            ),
            ("the member's sibling leaves", vec![(3, Leave)]),
            ("a new sibling joins", vec![(3, Join)]),
            ("the tree grows", vec![(5, Join), (8, Join), (9, Join)]),
            ("a rotation", vec![]),
            ("the tree shrinks", vec![(8, Leave), (9, Leave)]),
            ("the member is evicted", vec![(SLOT, Leave)]),
        ];
        story(
            scheme.name(),
            Gateway::new(scheme, Geometry::default(), layout, 7),
            epochs,
        )
    };
    let striped = Gateway::new(Scheme::Lkh, Geometry::new(7, 2).unwrap(), layout, 256);
    let changes = (4..110).chain([200]).map(|slot| (slot, Replace)).collect();
    let striped = story(
        "lkh with stripes",
        striped,
        vec![("stripe 0 has a stream and stripe 1 is loose", changes)],
    );
    Scheme::SERVED
        .into_iter()
        .map(of_scheme)
        .chain([striped])
        .collect()
}

/// A reply has a random nonce, so the `recorded` one is kept for as long as it opens.
fn catch_up(gateway: &mut Gateway, recorded: &Value) -> Value {
    let held = gateway.standing(SLOT).unwrap();
    let query = Query::new(
        GROUP,
        held.epoch,
        &held.keyring,
        held.keyring.height(),
        [0xa5; 16],
    );
    gateway.apply([(0, Touch::Replace)]);
    gateway.key_age = Duration::from_millis(1500);
    let current = keys(gateway.standing(SLOT));
    let opens = |reply: &Vec<u8>| match query.open(reply, &gateway.public_key()) {
        Ok(Answer::Current(standing)) => keys(Some(standing)) == current,
        _ => false,
    };
    let recorded = recorded.as_str().and_then(|reply| hex::decode(reply).ok());
    let reply = recorded
        .filter(opens)
        .unwrap_or_else(|| gateway.catch_up(query.datagram()));
    gateway.apply([(SLOT, Touch::Leave)]);
    json!({
        "individual_key": hex(held.keyring.individual().expose()),
        "request": hex(query.datagram()),
        "reply": hex(reply),
        "keys": current,
        "refusal": hex(gateway.catch_up(query.datagram())),
    })
}

#[test]
fn the_published_vectors_are_what_is_sent() {
    let published = fs::read_to_string(FILE).unwrap_or_default();
    let published: Value = serde_json::from_str(&published).unwrap_or_default();
    let mut gateway = Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 7);
    let request = |action| {
        hex(Request {
            group: "feed".parse().unwrap(),
            action,
        }
        .encode())
    };
    let held = Held {
        group: GROUP,
        generation: 1,
        epoch: gateway.info.epoch,
    };
    let vectors = json!({
        "signing_seed": hex(SIGNING_SEED),
        "public_key": hex(gateway.public_key().0),
        "enrolment": { "join": request(Action::Join), "resume": request(Action::Resume(held)), "leave": request(Action::Leave) },
        "heartbeat": hex(gateway.heartbeat(gateway.info.epoch, 1_800_000_000_000)),
        "sealed": hex(gateway.seal(b"hello, group")),
        "catch_up": catch_up(&mut gateway, &published["catch_up"]["reply"]),
        "stories": stories(),
    });
    if std::env::var_os("REKEY_WRITE_VECTORS").is_some() {
        return fs::write(FILE, format!("{vectors:#}\n")).unwrap();
    }
    for (name, value) in vectors.as_object().unwrap() {
        assert!(published[name] == *value, "{name} differs from {FILE}");
    }
}
