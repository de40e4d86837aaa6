//! Enrolment messages.

use rekey_crypto::Secret;
use rekey_keytree::{Epoch, Geometry, Keyring, MAX_HEIGHT, Scheme, Slot, path_len};
use rekey_wire::enrol::{
    Action, Held, LENGTH_BYTES, Protocol, Reply, Request, RequestExtras, body_len,
};
use rekey_wire::{Layout, Refusal, WireError, tagged};

use crate::model::{GROUP, Gateway};

pub fn body(message: &[u8]) -> &[u8] {
    let (length, body) = message.split_first_chunk::<LENGTH_BYTES>().unwrap();
    assert_eq!(body_len(*length), Ok(body.len()));
    body
}

pub fn tallest_keyring(scheme: Scheme) -> Keyring {
    let path = vec![9; path_len(scheme, MAX_HEIGHT)];
    Keyring::from_path(
        scheme,
        Slot(0),
        Secret::from_bytes([1; 32]),
        MAX_HEIGHT,
        &path,
    )
    .unwrap()
}

#[test]
fn a_request_reads_back_only_when_whole() {
    let held = Held {
        group: GROUP,
        generation: 3,
        epoch: Epoch(9),
    };
    for action in [Action::Join, Action::Resume(held), Action::Leave] {
        let request = Request {
            group: "feed".parse().unwrap(),
            action,
        };
        let message = request.encode();
        let body = body(&message);
        assert_eq!(Request::decode(body), Ok(request));
        (0..body.len())
            .for_each(|cut| assert_eq!(Request::decode(&body[..cut]), Err(WireError::Truncated)));
        assert_eq!(
            Request::decode(&[body, &[0]].concat()),
            Err(WireError::Invalid("length"))
        );
    }
}

#[test]
fn a_welcome_reads_back_up_to_the_tallest_tree() {
    for scheme in Scheme::SERVED {
        let mut welcome =
            Gateway::new(scheme, Geometry::default(), Layout::default(), 5).welcome(4);
        for keyring in [welcome.standing.keyring.clone(), tallest_keyring(scheme)] {
            welcome.standing.keyring = keyring;
            let message = Reply::Welcome(Box::new(welcome.clone())).encode();
            let body = body(&message);
            let Ok(Reply::Welcome(read)) = Reply::decode(body) else {
                panic!("not a welcome")
            };
            assert_eq!(format!("{read:?}"), format!("{welcome:?}"));
            assert_eq!(read.standing.keyring, welcome.standing.keyring);
            (0..body.len()).for_each(|cut| assert!(Reply::decode(&body[..cut]).is_err()));
        }
    }
}

#[test]
fn each_refusal_has_its_own_code() {
    for code in 0..=11 {
        match Reply::decode(&[1, 6, code]) {
            Ok(reply) => assert_eq!(body(&reply.encode()), [1, 6, code]),
            Err(_) => assert!(code == 0 || code == 11, "{code}"),
        }
    }
}

#[test]
fn a_bad_request_gets_the_refusal_that_fits() {
    let refusal = |body: &[u8]| Refusal::from(Request::decode(body).unwrap_err());
    assert_eq!(refusal(b"\x02\x01\x01g"), Refusal::BadVersion);
    assert_eq!(refusal(b"\x01\x01\x01/"), Refusal::BadRequest);
    assert!(matches!(
        body_len(*b"GET "),
        Err(WireError::TooLong { limit: 4096, .. })
    ));
}

#[test]
fn extras_travel_in_the_second_protocol_alone_and_unknown_ones_are_skipped() {
    let mut welcome =
        Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 5).welcome(4);
    let plain = Reply::Welcome(Box::new(welcome.clone())).encode();
    welcome.extras.sources = vec!["192.0.2.7".parse().unwrap(), "2001:db8::7".parse().unwrap()];
    welcome.extras.time_ms = Some(1_700_000_000_000);
    let reply = Reply::Welcome(Box::new(welcome.clone()));
    assert_eq!(reply.encode_in(Protocol::V1), plain);

    let mut unknown = Vec::new();
    tagged::put(&mut unknown, 200, b"from a later release");
    let sent = [body(&reply.encode_in(Protocol::V2)), &unknown].concat();
    let Ok(Reply::Welcome(read)) = Reply::decode_in(Protocol::V2, &sent) else {
        panic!("not a welcome")
    };
    assert_eq!(read.extras, welcome.extras);
    assert!(Reply::decode(&sent).is_err());
    assert!(Reply::decode_in(Protocol::V2, &sent[..sent.len() - 1]).is_err());
    assert!(Reply::decode_in(Protocol::V2, &[&sent[..], &unknown].concat()).is_err());

    let request = Request {
        group: "feed".parse().unwrap(),
        action: Action::Join,
    };
    let extras = RequestExtras::default();
    let sent = [body(&request.encode_in(Protocol::V2, &extras)), &unknown].concat();
    assert_eq!(
        Request::decode_in(Protocol::V2, &sent),
        Ok((request, extras))
    );
}
