//! A credential as a file: text encodings, TOML, and the line that an error is on.
//!
//! Buffers that hold the private key are sized once and wiped, and the TOML parser borrows from them.

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use super::{Credential, CredentialError, CredentialParts, FORMAT_VERSION, fields};

const FIELDS: [&str; 6] = [
    "version",
    "gateways",
    "server_name",
    "trust_anchor",
    "certificate",
    "private_key",
];

pub fn parse(bytes: &[u8]) -> Result<Credential, CredentialError> {
    let text = decode(bytes)?;
    if text.trim().is_empty() {
        return Err(CredentialError::new("the file is empty"));
    }
    if text.trim_start().starts_with("-----BEGIN ") {
        return Err(CredentialError::new(
            "this is a bare PEM file; a credential is TOML that also names the gateway",
        ));
    }
    let table = DeTable::parse(&text).map_err(|error| CredentialError {
        line: error.span().map(|span| line_at(&text, span.start)),
        field: None,
        cause: format!("not valid TOML: {}", error.message()),
    })?;
    let document = Document {
        text: &text,
        table: table.get_ref(),
    };
    document.check_version()?;
    document.check_keys()?;
    Credential::new(CredentialParts {
        gateways: &document.strings("gateways")?,
        server_name: document.string("server_name")?,
        trust_anchor: document.string("trust_anchor")?,
        certificate: document.string("certificate")?,
        private_key: document.string("private_key")?,
    })
    .map_err(|error| match error.field {
        Some(field) => document.blame(field, error.cause),
        None => error,
    })
}

pub fn write(credential: &Credential) -> Zeroizing<String> {
    // Addresses and names have been checked, so none needs escaping.
    let head = format!(
        "# A rekeyd credential. It holds a private key: keep it secret.\n\
         version = {FORMAT_VERSION}\ngateways = [\"{}\"]\nserver_name = \"{}\"\n",
        credential.gateways.join("\", \""),
        credential.server_name.to_str(),
    );
    let pieces = [
        &head,
        "\ntrust_anchor = '''\n",
        &credential.trust_anchor_pem,
        "'''\n\ncertificate = '''\n",
        &credential.certificate_pem,
        "'''\n\nprivate_key = '''\n",
        &credential.private_key_pem,
        "'''\n",
    ];
    Zeroizing::new(pieces.concat())
}

struct Document<'a> {
    text: &'a str,
    table: &'a DeTable<'a>,
}

impl Document<'_> {
    fn check_version(&self) -> Result<(), CredentialError> {
        let version = self.value("version")?.as_integer();
        match version.and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok()) {
            Some(FORMAT_VERSION) => Ok(()),
            Some(other) => Err(self.blame(
                "version",
                format!("this build reads version {FORMAT_VERSION}, not {other}"),
            )),
            None => Err(self.blame("version", format!("expected the number {FORMAT_VERSION}"))),
        }
    }

    fn check_keys(&self) -> Result<(), CredentialError> {
        let mut keys = self.table.keys();
        let Some(unknown) = keys.find(|key| !FIELDS.contains(&&**key.get_ref())) else {
            return Ok(());
        };
        Err(CredentialError {
            line: Some(line_at(self.text, unknown.span().start)),
            field: None,
            cause: format!(
                "{} is not a field of a credential (expected {})",
                fields::quote(unknown.get_ref()),
                FIELDS.join(", ")
            ),
        })
    }

    fn value(&self, field: &'static str) -> Result<&DeValue<'_>, CredentialError> {
        let value = self.table.get(field).map(Spanned::get_ref);
        value.ok_or_else(|| self.blame(field, "the field is missing; is this a credential?"))
    }

    fn string(&self, field: &'static str) -> Result<&str, CredentialError> {
        let string = self.value(field)?.as_str();
        string.ok_or_else(|| self.blame(field, "expected a string"))
    }

    fn strings(&self, field: &'static str) -> Result<Vec<String>, CredentialError> {
        let owned = |value: &DeValue<'_>| value.as_str().map(str::to_owned);
        let strings = match self.value(field)? {
            DeValue::Array(items) => items.iter().map(|item| owned(item.get_ref())).collect(),
            single => owned(single).map(|string| vec![string]),
        };
        strings.ok_or_else(|| self.blame(field, "expected a list of strings"))
    }

    fn blame(&self, field: &'static str, cause: impl Into<String>) -> CredentialError {
        let value = self.table.get(field);
        CredentialError {
            line: value.map(|value| line_at(self.text, value.span().start)),
            field: Some(field),
            cause: cause.into(),
        }
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&b| b == b'\n').count() + 1
}

/// Gives text with `\n` line endings and no byte-order mark. Every field is ASCII, so bytes that do
/// not decode become U+FFFD: harmless in a comment, and an error with its line anywhere else.
fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, CredentialError> {
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() * 3));
    let mut previous = '\0';
    let mut push = |character: char| {
        match (previous, character) {
            ('\r', '\n') | (_, '\u{feff}') => {}
            (_, '\r') => text.push('\n'),
            (_, '\u{a0}') => text.push(' '),
            _ => text.push(character),
        }
        previous = character;
    };
    let utf16: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(CredentialError::new("the file is UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    if let Some(unit) = utf16 {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        char::decode_utf16(units)
            .for_each(|decoded| push(decoded.unwrap_or(char::REPLACEMENT_CHARACTER)));
    } else {
        for chunk in bytes.utf8_chunks() {
            chunk.valid().chars().for_each(&mut push);
            if !chunk.invalid().is_empty() {
                push(char::REPLACEMENT_CHARACTER);
            }
        }
    }
    Ok(text)
}
