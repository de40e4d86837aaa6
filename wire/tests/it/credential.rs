//! Credential files as the gateway writes them, as editors save them, and as people get them wrong.

use std::io;

use proptest::prelude::*;
use rcgen::{CertifiedKey, generate_simple_self_signed};
use rekey_wire::{Credential, CredentialParts};

/// A certificate and its key, in PEM.
fn pair() -> (String, String) {
    let CertifiedKey { cert, signing_key } = generate_simple_self_signed([]).unwrap();
    (cert.pem(), signing_key.serialize_pem())
}

/// The text of a credential, and its private key.
fn sample() -> (String, String) {
    let (certificate, key) = pair();
    let parts = CredentialParts {
        gateways: &[
            "keys.example.net:7700",
            "192.0.2.1:7700",
            "[2001:db8::7]:7700",
        ]
        .map(String::from),
        server_name: "rekeyd.internal",
        trust_anchor: &pair().0,
        certificate: &certificate,
        private_key: &key,
    };
    (Credential::new(parts).unwrap().to_text().to_string(), key)
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    Credential::parse(bytes.as_ref()).unwrap_err().to_string()
}

fn first_line_of_base64(pem: &str) -> &str {
    pem.lines().nth(1).unwrap()
}

#[test]
fn every_way_of_saving_the_file_reads_the_same() {
    let (text, _) = sample();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 10] = [
        text.clone().into(),
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n\t  ").into(),
        text.replace("'''", "\"\"\"").into(),
        text.replace("-----BEGIN", "subject=CN = alice\n-----BEGIN")
            .into(),
        [b"# caf\xe9\n", text.trim_end().as_bytes()].concat(),
    ];
    for (position, bytes) in saved.iter().enumerate() {
        assert_eq!(
            *Credential::parse(bytes).unwrap().to_text(),
            text,
            "form {position}"
        );
    }
}

#[test]
fn mistakes_are_named_with_their_line_and_without_the_key() {
    let (text, key) = sample();
    let key_line = 1 + text
        .lines()
        .position(|line| line.starts_with("private_key"))
        .unwrap();
    let in_key = |cause: &str| format!("line {key_line}: private_key: {cause}");
    let secret = first_line_of_base64(&key);
    let cases = [
        (
            "version = 1",
            "version = 2",
            "line 2: version: this build reads version 1, not 2".into(),
        ),
        ("version = 1", "", "version: the field is missing".into()),
        (
            "net:7700",
            "net",
            "line 3: gateways: \"keys.example.net\" is not host:port".into(),
        ),
        (
            "1:7700",
            "1:0",
            "line 3: gateways: \"192.0.2.1:0\" is not host:port".into(),
        ),
        ("[2001:db8::7]", "2001:db8::7", "line 3: gateways:".into()),
        (
            "server_name",
            "servername",
            "line 4: \"servername\" is not a field".into(),
        ),
        (
            "\"rekeyd.internal\"",
            "rekeyd.internal",
            "line 4: not valid TOML".into(),
        ),
        (
            "\"rekeyd.internal\"",
            &format!("'''{key}'''"),
            "line 4: server_name: the value is neither".into(),
        ),
        (
            "trust_anchor = '''",
            &format!("trust_anchor = '''{key}"),
            "line 6: trust_anchor: it holds a private key".into(),
        ),
        (
            &key,
            &pair().1,
            in_key("it does not belong to the first certificate"),
        ),
        (&key, "alice.key", in_key("expected PEM text")),
        (
            secret,
            &format!("{secret}!"),
            in_key("a PEM block is not valid Base64"),
        ),
        (
            "-----END PRIVATE KEY-----",
            "",
            in_key("a PEM block lacks its END line"),
        ),
        (
            " PRIVATE KEY",
            " ENCRYPTED PRIVATE KEY",
            in_key("the key is encrypted"),
        ),
        (&text, &key, "this is a bare PEM file".into()),
        (&text, "\n", "the file is empty".into()),
    ];
    for (right, wrong, expected) in cases {
        let message = refusal(text.replace(right, wrong));
        assert!(
            message.starts_with(&expected),
            "{message:?} for {expected:?}"
        );
        assert!(
            !message.contains(secret) && !message.contains('\n'),
            "{message}"
        );
    }
}

#[test]
fn debug_shows_no_key() {
    let (text, _) = sample();
    let shown = format!("{:?}", Credential::parse(text.as_bytes()).unwrap());
    assert!(
        shown.ends_with(r#"server_name: DnsName("rekeyd.internal"), .. }"#),
        "{shown}"
    );
    assert!(shown.len() < 200, "{shown}");
}

#[test]
fn endless_file_is_refused_at_the_size_limit() {
    let error = Credential::read(io::repeat(b'#')).unwrap_err();
    assert!(
        error.to_string().contains("larger than 1048576 bytes"),
        "{error}"
    );
}

#[test]
fn file_cut_anywhere_is_refused() {
    let (text, key) = sample();
    for length in 0..text.trim_end().len() {
        assert!(!refusal(&text[..length]).contains(first_line_of_base64(&key)));
    }
}

proptest! {
    #[test]
    fn damaged_file_is_refused_or_can_be_written_again(damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let mut bytes = sample().0.into_bytes();
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Ok(credential) = Credential::parse(&bytes) {
            let text = credential.to_text();
            prop_assert_eq!(Credential::parse(text.as_bytes()).unwrap().to_text(), text);
        }
    }
}
