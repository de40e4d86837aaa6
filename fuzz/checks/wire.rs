//! What must hold for any input to the parsers of `rekey-wire`. `cargo test` runs these too.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::Ed25519KeyPair;
use rekey_crypto::Secret;
use rekey_keytree::{Geometry, Scheme};
use rekey_wire::catch_up::{self, Query};
use rekey_wire::enrol::{LENGTH_BYTES, Protocol, Reply, Request};
use rekey_wire::sealed::{Header, SenderKey};
use rekey_wire::{
    Claims, Credential, GroupName, Head, Heartbeat, Invitation, Items, Layout, MemberName, Packet,
    Signer, Standing, read_epoch, repair,
};

use super::model::{GROUP, Gateway, SENDER, SIGNING_SEED};

struct Keys {
    signer: Signer,
    /// The same key, to sign anything with.
    pair: Ed25519KeyPair,
    standing: Standing,
    query: Query,
    head: Vec<u8>,
    sender: SenderKey,
    sealed: Vec<u8>,
}

/// The gateway and the member of the published catch-up vectors.
static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let mut gateway = Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 7);
    let standing = gateway.standing(2).unwrap();
    Keys {
        signer: Signer::from_seed(&Secret::from_bytes(SIGNING_SEED)),
        pair: Ed25519KeyPair::from_seed_unchecked(&SIGNING_SEED).unwrap(),
        query: Query::new(GROUP, standing.epoch, &standing.keyring, 3, [0xa5; 16]),
        standing,
        sender: SenderKey::derive(gateway.key.as_ref().unwrap(), SENDER),
        sealed: gateway.seal(b"hello, group"),
        head: gateway.apply([]).datagrams.swap_remove(0),
    }
});

fn signed(bytes: &[u8]) -> Vec<u8> {
    [bytes, KEYS.pair.sign(bytes).as_ref()].concat()
}

/// Any datagram. It is signed afresh, or linked to, so that what lies behind those checks is reached.
pub fn datagram(input: &[u8]) {
    let (
        Keys {
            signer,
            standing,
            query,
            head,
            ..
        },
        key,
    ) = (&*KEYS, KEYS.signer.public_key());
    if let Ok(request) = catch_up::Request::parse(input) {
        assert!(
            request.answer(standing, signer).len() <= input.len(),
            "amplification"
        );
    }
    if let Ok(packet) = Packet::parse(input) {
        let link = [
            &[0; 4][..],
            &[0xff; 4],
            &input[20..26],
            digest(&SHA256, input).as_ref(),
        ]
        .concat();
        let head = signed(&[&head[..63], &[0, 1, 0, 0], &link].concat());
        let link = Head::verify(&head, &key)
            .unwrap()
            .items
            .links()
            .next()
            .unwrap();
        link.open(input)
            .inspect(|items| counts_match(items, &input[Packet::HEADER_BYTES..]));
        let _ = read_epoch([&head, input], &key);
        let rebuilt = repair(Layout::new(576, true, 0.2).unwrap(), 1, &[packet]);
        assert!(
            rebuilt
                .iter()
                .flatten()
                .all(|datagram| datagram.len() == input.len())
        );
        return;
    }
    let resigned = signed(&input[..input.len().saturating_sub(64)]);
    for datagram in [input, &resigned] {
        let head =
            Head::verify(datagram, &key).inspect(|head| counts_match(&head.items, &datagram[63..]));
        let heartbeat = Heartbeat::verify(datagram, &key)
            .inspect(|heartbeat| assert_eq!(heartbeat.sign(signer), datagram));
        let accepted = [
            head.is_ok(),
            heartbeat.is_ok(),
            rekey_wire::Notice::verify(datagram, &key).is_ok(),
            query.open(datagram, &key).is_ok(),
        ];
        assert!(accepted.iter().filter(|&&ok| ok).count() <= usize::from(datagram == resigned));
    }
}

fn counts_match(items: &Items<'_>, bytes: &[u8]) {
    let counts = [items.links().count() as u16, items.records().count() as u16];
    assert_eq!(counts.map(u16::to_be_bytes).concat(), bytes[..4]);
}

/// Only the datagram that was sealed opens, and a header that parses is written back the same.
pub fn sealed(input: &[u8]) {
    assert_eq!(KEYS.sender.open(input).is_some(), input == KEYS.sealed);
    if let Ok(header) = Header::parse(input) {
        assert_eq!(KEYS.sender.seal(header, &[]).unwrap()[..44], input[..44]);
    }
}

/// The body of an enrolment message. What is accepted has one spelling.
pub fn enrolment(input: &[u8]) {
    if let Ok(request) = Request::decode(input) {
        assert_eq!(&request.encode()[LENGTH_BYTES..], input);
    }
    if let Ok(reply) = Reply::decode(input) {
        assert_eq!(&reply.encode()[LENGTH_BYTES..], input);
        if let Reply::Welcome(welcome) = reply {
            welcome.standing.group_key(welcome.group);
        }
    }
    // Unknown fields are dropped, so here it is the meaning that must survive.
    if let Ok(read) = Request::decode_in(Protocol::V2, input) {
        let again = read.0.encode_in(Protocol::V2, &read.1);
        assert_eq!(
            Request::decode_in(Protocol::V2, &again[LENGTH_BYTES..]),
            Ok(read)
        );
    }
    if let Ok(reply) = Reply::decode_in(Protocol::V2, input) {
        let written = reply.encode_in(Protocol::V2);
        let again = Reply::decode_in(Protocol::V2, &written[LENGTH_BYTES..]).unwrap();
        assert_eq!(again.encode_in(Protocol::V2), written);
    }
}

/// A name that is accepted is one line, and is its own normal form.
pub fn name(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(name) = MemberName::normalised(&text) {
        assert_eq!(
            name.as_str().lines().map(str::trim).collect::<Vec<_>>(),
            [name.as_str()]
        );
        assert_eq!(MemberName::normalised(name.as_str()), Ok(name));
    }
    if MemberName::check_bytes(input).is_ok() {
        assert_eq!(MemberName::normalised(&text).unwrap().as_str(), text);
    } else {
        assert!(GroupName::check(&text).is_err());
    }
}

/// A credential that is accepted can be written and read again.
pub fn credential(input: &[u8]) {
    match Credential::parse(input) {
        Ok(credential) => {
            credential.renewal_lifetime();
            let text = credential.to_text();
            assert_eq!(Credential::parse(text.as_bytes()).unwrap().to_text(), text);
        }
        Err(error) => assert_eq!(error.to_string().lines().count(), 1, "{error}"),
    }
}

pub fn invitation(input: &[u8]) {
    match Invitation::parse(input) {
        Ok(invitation) => {
            let text = invitation.to_text();
            assert_eq!(Invitation::parse(text.as_bytes()).unwrap().to_text(), text);
            assert!(Credential::parse(input).is_err());
        }
        Err(error) => assert_eq!(error.to_string().lines().count(), 1, "{error}"),
    }
}

/// The messages, and the certificates that they are about.
pub fn exchange(input: &[u8]) {
    if let Ok(request) = rekey_wire::exchange::Request::decode(input) {
        assert_eq!(&request.encode()[LENGTH_BYTES..], input);
        request.verify(b"a certificate");
    }
    if let Ok(reply) = rekey_wire::exchange::Reply::decode(input) {
        assert_eq!(&reply.encode()[LENGTH_BYTES..], input);
    }
    if let Some(claims) = Claims::of(input) {
        assert!(claims.shares_origin_with(&claims));
        claims.renewal_lifetime();
    }
}
