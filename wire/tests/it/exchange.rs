//! Invitation files, and the messages that exchange one, or a credential, for a new credential.

use std::time::Duration;

use rekey_wire::enrol::LENGTH_BYTES;
use rekey_wire::exchange::{Denial, Grant, NewKey, Reply, Request};
use rekey_wire::{Credential, CredentialParts, Invitation};

/// A certificate for a new key, and that key.
fn pair() -> (String, String) {
    let key = NewKey::generate().to_pem().to_string();
    let params = rcgen::CertificateParams::default();
    let certificate = params.self_signed(&rcgen::KeyPair::from_pem(&key).unwrap());
    (certificate.unwrap().pem(), key)
}

fn with_parts<T>(make: impl FnOnce(CredentialParts<'_>) -> T) -> T {
    let (certificate, key) = pair();
    make(CredentialParts {
        gateways: &["127.0.0.1:7700".to_owned()],
        server_name: "rekeyd.internal",
        trust_anchor: &pair().0,
        certificate: &certificate,
        private_key: &key,
    })
}

fn credential() -> Credential {
    with_parts(|parts| Credential::new(parts).unwrap())
}

#[test]
fn invitation_with_any_character_changed_is_reported_as_altered() {
    let text = Invitation::new(credential()).to_text().to_string();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let read = Invitation::parse(windows.as_bytes()).unwrap();
    assert_eq!(*read.to_text(), text);

    let mut start = 0;
    for line in text.split_inclusive('\n') {
        let may_be_edited = line.starts_with('#') || line.starts_with("gateways");
        for at in (start..start + line.len()).filter(|_| !may_be_edited) {
            let mut altered = text.clone().into_bytes();
            altered[at] = if altered[at] == b'A' { b'B' } else { b'A' };
            let error = Invitation::parse(&altered).expect_err(line).to_string();
            assert!(error.contains("has been altered"), "{error}");
        }
        start += line.len();
    }
}

#[test]
fn invitation_and_credential_are_not_taken_for_each_other() {
    let error = Credential::parse(Invitation::new(credential()).to_text().as_bytes());
    assert!(error.unwrap_err().to_string().contains("accept"));
    let error = Invitation::parse(credential().to_text().as_bytes());
    assert!(
        error
            .unwrap_err()
            .to_string()
            .contains("a credential already")
    );
}

#[test]
fn file_without_a_key_takes_only_its_own() {
    with_parts(|parts| {
        let text = parts.to_text_without_key();
        let join = |key: &str| Credential::read_with_key(text.as_bytes(), key.as_bytes());
        let whole = Credential::new(parts).unwrap().to_text();
        assert_eq!(join(parts.private_key).unwrap().to_text(), whole);
        let error = join(&pair().1).unwrap_err().to_string();
        assert!(error.contains("does not belong"), "{error}");
        let error = Credential::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains("accept --key"), "{error}");
    });
}

#[test]
fn request_proves_its_key_for_one_certificate_only() {
    let key = NewKey::generate();
    let bytes = key.request(b"mine").encode();
    let body = &bytes[LENGTH_BYTES..];
    let request = Request::decode(body).unwrap();
    assert_eq!(request.verify(b"mine"), Some(key.public_key()));
    assert_eq!(request.verify(b"another"), None);
    for at in 0..body.len() {
        let mut changed = body.to_vec();
        changed[at] ^= 1;
        let request = Request::decode(&changed).ok();
        assert_eq!(request.and_then(|request| request.verify(b"mine")), None);
        assert!(Request::decode(&body[..at]).is_err());
    }
}

#[test]
fn replies_have_the_documented_bytes() {
    let granted = Reply::Granted(Grant {
        valid_for: Duration::from_secs(60),
        gateways: vec!["a:1".to_owned()],
        trust_anchor: "T".to_owned(),
        certificate: "C".to_owned(),
    });
    for (reply, bytes) in [
        (
            granted,
            "0000001c0111000000000000ea600100000003613a3100000001540000000143",
        ),
        (Reply::Denied(Denial::Used), "00000003011201"),
    ] {
        assert_eq!(hex::encode(reply.encode()), bytes);
        assert_eq!(Reply::decode(&reply.encode()[LENGTH_BYTES..]), Ok(reply));
    }
}
