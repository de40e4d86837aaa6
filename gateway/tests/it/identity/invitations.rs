//! An invitation works once, for one name, and every refusal says why.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use rekey_member::{Credential, Denial, Error, Refusal};
use rekey_testbed::{Clocks, Gateway, wait_until};
use rekey_wire::exchange::{ACCEPT_ALPN, NewKey, RENEW_ALPN, Reply};

use super::{accept, invite, listed, read_invitation, run_ctl, run_member, succeeded};
use crate::caller::{assert_fails, join, load, tls_speaking, with_open_group};

fn ask(shown: &Credential, alpn: &[u8], request: &[u8]) -> Reply {
    let (mut stream, mut reply) = (tls_speaking(shown, alpn), Vec::new());
    stream.write_all(request).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    Reply::decode(&reply[4..]).unwrap()
}

#[test]
fn device_makes_its_own_key_and_the_invitation_stays_used() {
    let mut gateway = with_open_group(Gateway::init());
    let invitation = invite(&gateway, "ann", "--lifetime 2h");
    let proof = read_invitation(&invitation).proof().clone();
    assert_eq!(join(&proof).unwrap_err(), Refusal::WrongCredential);
    assert_eq!(listed(&gateway, ""), ["ann invitation valid"]);

    // A credential that has nowhere to go does not use the invitation up.
    let accepting = |gateway: &Gateway, out: &str| {
        run_member(gateway, &format!("accept ann.invitation --out {out}"))
    };
    assert_fails(accepting(&gateway, "missing/ann.cred"), 2, "--out");
    assert_fails(accepting(&gateway, "ca.crt"), 2, "never overwritten");
    succeeded(accepting(&gateway, "ann.cred"));

    let path = gateway.folder().join("ann.cred");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let key_of = |credential: &Credential| {
        let text = credential.to_text();
        text.split_once("private_key =").unwrap().1.to_owned()
    };
    let credential = load(&path);
    assert_ne!(key_of(&credential), key_of(&proof));
    assert_eq!(
        credential.renewal_lifetime(),
        Some(Duration::from_secs(7200))
    );
    join(&credential).unwrap();
    assert_eq!(gateway.ctl("member list g"), "ann\n");
    assert_eq!(listed(&gateway, ""), ["ann member valid"]);
    let line = gateway
        .process()
        .stderr
        .line_containing("credential_accept");
    assert!(line.contains("ann") && line.contains("ok"), "{line}");

    gateway.run();
    assert_fails(accepting(&gateway, "again.cred"), 1, "used already");
    assert!(!gateway.folder().join("again.cred").exists());
}

#[test]
fn expired_altered_foreign_and_revoked_invitations_are_told_apart() {
    let (gateway, other) = (Gateway::start(), Gateway::start());
    let refused = |name: &str, code, words| {
        let line = format!("accept {name}.invitation --out {name}.cred");
        assert_fails(run_member(&gateway, &line), code, words);
        assert!(!gateway.folder().join(format!("{name}.cred")).exists());
    };
    let late = read_invitation(&invite(&gateway, "late", "--valid-for 1s"));

    let path = invite(&gateway, "altered", "");
    let text = fs::read_to_string(&path).unwrap();
    let at = text.find("\ncertificate").unwrap() + 200;
    let at = at + text[at..].find(char::is_alphabetic).unwrap();
    let letter = if text.as_bytes()[at] == b'A' {
        "B"
    } else {
        "A"
    };
    fs::write(&path, [&text[..at], letter, &text[at + 1..]].concat()).unwrap();
    refused("altered", 2, "altered");

    let text = fs::read_to_string(invite(&other, "foreign", "")).unwrap();
    let text = text.replace(&other.address.to_string(), &gateway.address.to_string());
    fs::write(gateway.folder().join("foreign.invitation"), text).unwrap();
    refused("foreign", 1, "foreign");

    invite(&gateway, "revoked", "");
    gateway.ctl("credential revoke revoked");
    refused("revoked", 1, "has been revoked");

    fs::copy(
        gateway.credential("c"),
        gateway.folder().join("c.invitation"),
    )
    .unwrap();
    refused("c", 2, "credential");

    let end = late.proof().expires().unwrap() + Duration::from_secs(1);
    wait_until("the invitation to expire", || SystemTime::now() > end);
    refused("late", 1, "has expired");
}

#[test]
fn of_devices_that_race_one_wins() {
    let gateway = Gateway::start();
    for round in 0..5 {
        let path = invite(&gateway, &format!("m-{round}"), "");
        let outcomes = std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(|| accept(&path)))
                .map(|racer| racer.join().unwrap())
        });
        let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        assert_eq!(errors, vec![Error::Denied(Denial::Used); 3]);
    }
}

#[test]
fn restore_keeps_the_records_and_voids_open_invitations() {
    let mut gateway = Gateway::start();
    gateway.credential("ann");
    // So the restored gateway's clock is behind the invitation's time of issue.
    let ahead = Clocks::new();
    ahead.set_wall(3600);
    gateway.run_as(ahead.govern(gateway.command("rekeyd").arg("run")));
    let invitation = invite(&gateway, "bob", "");
    succeeded(run_ctl(&gateway, "backup backup"));
    let bob = accept(&invitation).unwrap();
    gateway.stop();
    let mut restore = gateway.command("rekeyd");
    restore.arg("restore").arg(gateway.folder().join("backup"));
    succeeded(restore.output().unwrap());
    gateway.run();

    assert_eq!(
        accept(&invitation).unwrap_err(),
        Error::Denied(Denial::Unknown)
    );
    assert_eq!(listed(&gateway, ""), ["ann member valid"]);
    super::renew(&bob).unwrap();
    assert_eq!(
        listed(&gateway, ""),
        ["ann member valid", "bob member valid"]
    );
}

#[test]
fn bad_requests_get_nothing_and_use_nothing_up() {
    let gateway = Gateway::start();
    let invitation = read_invitation(&invite(&gateway, "ann", ""));
    let (proof, key) = (invitation.proof(), NewKey::generate());
    let request = key.request(&proof.certificates()[0]).encode();
    let member = load(gateway.credential_with("ann", &["--renewable"]));
    let members = key.request(&member.certificates()[0]).encode();

    let too_long = u32::MAX.to_be_bytes();
    for bad in [&too_long[..], &[0; 4], &[0, 0, 0, 2, 1, 99], &members] {
        assert_eq!(
            ask(proof, ACCEPT_ALPN, bad),
            Reply::Denied(Denial::BadRequest)
        );
    }
    assert_eq!(
        ask(proof, RENEW_ALPN, &request),
        Reply::Denied(Denial::NotRenewable)
    );
    assert_eq!(
        ask(&member, ACCEPT_ALPN, &members),
        Reply::Denied(Denial::NotAnInvitation)
    );

    // A device that missed the reply may ask again, but not without end.
    let replies = std::iter::repeat_with(|| ask(proof, ACCEPT_ALPN, &request)).take(500);
    let (granted, reply) = replies
        .enumerate()
        .find(|(_, reply)| !matches!(reply, Reply::Granted(_)))
        .unwrap();
    assert_eq!(reply, Reply::Denied(Denial::Busy));
    assert!(granted >= 32);
    let series = r#"rekeyd_credential_exchanges_total{action="accept",result="ok"}"#;
    assert_eq!(gateway.metric(series), granted as f64);
    accept(&invite(&gateway, "bob", "")).unwrap();
}
