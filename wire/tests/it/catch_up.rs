//! Catch-up: who gets a path, who can read it, and that no reply outgrows its request.

use rekey_crypto::Secret;
use rekey_keytree::{Geometry, MAX_HEIGHT, Scheme, Touch};
use rekey_wire::catch_up::{Answer, MAX_BYTES, Query, Request};
use rekey_wire::{Layout, Signer, Standing, WireError};

use crate::enrol::tallest_keyring;
use crate::model::{GROUP, Gateway};

fn gateway(scheme: Scheme) -> Gateway {
    Gateway::new(scheme, Geometry::default(), Layout::default(), 6)
}

fn query(held: &Standing, height: u8, nonce: u8) -> Query {
    Query::new(GROUP, held.epoch, &held.keyring, height, [nonce; 16])
}

fn ask(gateway: &Gateway, query: &Query) -> Answer {
    let reply = gateway.catch_up(query.datagram());
    assert!(reply.len() <= query.datagram().len(), "the reply amplifies");
    query.open(&reply, &gateway.public_key()).unwrap()
}

#[test]
fn a_member_gets_its_current_path_even_after_the_tree_has_grown() {
    for scheme in Scheme::SERVED {
        let mut gateway = gateway(scheme);
        let held = gateway.standing(2).unwrap();
        gateway.apply((6..100).map(|slot| (slot, Touch::Join)));
        assert!(matches!(
            ask(&gateway, &query(&held, 3, 1)),
            Answer::TooShort { height: 7 }
        ));
        let Answer::Current(standing) = ask(&gateway, &query(&held, 7, 2)) else {
            panic!("no path")
        };
        assert_eq!(standing.keyring, gateway.standing(2).unwrap().keyring);
        assert_eq!(Some(standing.group_key(GROUP)), gateway.key);
    }
}

#[test]
fn an_evicted_member_gets_no_path_whether_or_not_its_slot_is_taken() {
    for touch in [Touch::Leave, Touch::Replace] {
        let mut gateway = gateway(Scheme::Lkh);
        let held = gateway.standing(2).unwrap();
        gateway.apply([(2, touch)]);
        assert!(matches!(
            ask(&gateway, &query(&held, 3, 1)),
            Answer::NotRecognised
        ));
    }
}

#[test]
fn a_replayed_request_gets_a_reply_under_another_nonce_and_no_key_in_clear() {
    let gateway = gateway(Scheme::Lkh);
    let held = gateway.standing(2).unwrap();
    let query = query(&held, 3, 1);
    let replies = [0, 1].map(|_| gateway.catch_up(query.datagram()));
    assert_ne!(replies[0][60..72], replies[1][60..72]);
    for key in held.keyring.path_bytes().chunks(32) {
        assert!(!replies[0].windows(32).any(|bytes| bytes == key));
    }
}

#[test]
fn any_change_to_a_request_or_a_reply_is_noticed() {
    let gateway = gateway(Scheme::Oft);
    let held = gateway.standing(2).unwrap();
    let (asked, key) = (query(&held, 3, 1), gateway.public_key());
    let reply = gateway.catch_up(asked.datagram());
    let spoiled = |bytes: &[u8], at: usize| {
        let mut flipped = bytes.to_vec();
        flipped[at] ^= 1;
        [flipped, bytes[..at].to_vec()]
    };
    for request in (0..asked.datagram().len()).flat_map(|at| spoiled(asked.datagram(), at)) {
        if let Ok(parsed) = Request::parse(&request) {
            assert!(!parsed.is_from(held.keyring.individual()));
            assert!(parsed.answer(&held, &gateway.signer).len() <= request.len());
        }
    }
    for reply in (0..reply.len()).flat_map(|at| spoiled(&reply, at)) {
        assert!(asked.open(&reply, &key).is_err());
    }
    assert_eq!(
        query(&held, 3, 2).open(&reply, &key).unwrap_err(),
        WireError::OtherRequest
    );
    let impostor = Signer::from_seed(&Secret::random());
    let forged = Request::parse(asked.datagram())
        .unwrap()
        .answer(&held, &impostor);
    assert_eq!(asked.open(&forged, &key).unwrap_err(), WireError::Signature);
}

#[test]
fn the_tallest_path_fits_the_size_limit() {
    let gateway = gateway(Scheme::Oft);
    let held = Standing {
        keyring: tallest_keyring(Scheme::Oft),
        ..gateway.standing(0).unwrap()
    };
    let query = query(&held, MAX_HEIGHT, 1);
    let reply = Request::parse(query.datagram())
        .unwrap()
        .answer(&held, &gateway.signer);
    assert!(reply.len() <= MAX_BYTES);
    assert!(matches!(
        query.open(&reply, &gateway.public_key()),
        Ok(Answer::Current(_))
    ));
}
