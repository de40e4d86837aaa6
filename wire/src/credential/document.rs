//! A credential as a file: text encodings, TOML, and the line that an error is on.
//!
//! Buffers that hold the private key are sized once and wiped, and the TOML parser borrows from them.

use std::io::Read;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use super::{Credential, CredentialError, CredentialParts, FORMAT_VERSION, fields, invitation};

const FIELDS: [&str; 6] = [
    "version",
    "gateways",
    "server_name",
    "trust_anchor",
    "certificate",
    "private_key",
];

/// The field that only an invitation has.
const CHECKSUM: &str = "invitation";

/// Takes in no more than one byte over the size limit.
pub fn read(file: impl Read) -> Result<Zeroizing<Vec<u8>>, CredentialError> {
    // A buffer that grew would leave copies of the key in freed memory.
    let mut bytes = Zeroizing::new(Vec::with_capacity(Credential::MAX_BYTES + 64));
    file.take(Credential::MAX_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|cause| CredentialError::new(cause.to_string()))?;
    Ok(bytes)
}

/// `key` is the private key of a file that was issued for a certificate request, and so has none.
pub fn parse(bytes: &[u8], key: Option<&[u8]>) -> Result<Credential, CredentialError> {
    with_document(&decode(bytes)?, |document| {
        if document.table.contains_key(CHECKSUM) {
            return Err(CredentialError::new(
                "this is an invitation; `rekey-member accept` turns it into a credential",
            ));
        }
        document.check_version()?;
        document.check_keys()?;
        let gateways = document.strings("gateways")?;
        let parts = document.public_parts(&gateways)?;
        let key = key.map(decode).transpose()?;
        let private_key = match (&key, document.table.contains_key("private_key")) {
            (None, true) => document.string("private_key")?,
            (Some(key), false) => key.as_str(),
            (Some(_), true) => {
                return Err(document.blame("private_key", "the file has one already"));
            }
            (None, false) => {
                let cause = "the field is missing; if this was issued for a certificate request, `rekey-member accept --key` adds the key";
                return Err(document.blame("private_key", cause));
            }
        };
        document.check(CredentialParts {
            private_key,
            ..parts
        })
    })
}

pub fn parse_invitation(bytes: &[u8]) -> Result<Credential, CredentialError> {
    let text = decode(bytes)?;
    if parse(bytes, None).is_ok() {
        return Err(CredentialError::new(
            "this is a credential already, not an invitation",
        ));
    }
    let parsed = with_document(&text, |document| {
        if !document.table.contains_key(CHECKSUM) && !document.table.contains_key("private_key") {
            return Err(CredentialError::new(
                "if it was issued for a certificate request, give its private key with --key",
            ));
        }
        document.check_version()?;
        document.check_keys()?;
        let gateways = document.strings("gateways")?;
        let parts = CredentialParts {
            private_key: document.string("private_key")?,
            ..document.public_parts(&gateways)?
        };
        if document.string(CHECKSUM)? != invitation::checksum(parts) {
            return Err(CredentialError::new("its checksum does not match"));
        }
        document.check(parts)
    });
    parsed.map_err(|error| {
        CredentialError::new(format!(
            "it has been altered, or is no invitation ({error})"
        ))
    })
}

pub fn write(credential: &Credential, head: &str) -> Zeroizing<String> {
    let public = write_public(credential.parts(&credential.server_name.to_str()));
    let key = &credential.private_key_pem;
    Zeroizing::new([head, &public, "\nprivate_key = '''\n", key, "'''\n"].concat())
}

/// Addresses and names have been checked, so none needs escaping.
pub fn write_public(parts: CredentialParts<'_>) -> String {
    format!(
        "version = {FORMAT_VERSION}\ngateways = [\"{}\"]\nserver_name = \"{}\"\n\n\
         trust_anchor = '''\n{}'''\n\ncertificate = '''\n{}'''\n",
        parts.gateways.join("\", \""),
        parts.server_name,
        parts.trust_anchor,
        parts.certificate,
    )
}

fn with_document(
    text: &str,
    read: impl FnOnce(Document<'_>) -> Result<Credential, CredentialError>,
) -> Result<Credential, CredentialError> {
    if text.trim().is_empty() {
        return Err(CredentialError::new("the file is empty"));
    }
    if text.trim_start().starts_with("-----BEGIN ") {
        return Err(CredentialError::new(
            "this is a bare PEM file; a credential is TOML that also names the gateway",
        ));
    }
    let table = DeTable::parse(text).map_err(|error| CredentialError {
        line: error.span().map(|span| line_at(text, span.start)),
        field: None,
        cause: format!("not valid TOML: {}", error.message()),
    })?;
    read(Document {
        text,
        table: table.get_ref(),
    })
}

struct Document<'a> {
    text: &'a str,
    table: &'a DeTable<'a>,
}

impl Document<'_> {
    /// All but the private key, which is left empty.
    fn public_parts<'a>(
        &'a self,
        gateways: &'a [String],
    ) -> Result<CredentialParts<'a>, CredentialError> {
        Ok(CredentialParts {
            gateways,
            server_name: self.string("server_name")?,
            trust_anchor: self.string("trust_anchor")?,
            certificate: self.string("certificate")?,
            private_key: "",
        })
    }

    fn check(&self, parts: CredentialParts<'_>) -> Result<Credential, CredentialError> {
        Credential::new(parts).map_err(|error| match error.field {
            Some(field) => self.blame(field, error.cause),
            None => error,
        })
    }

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
        let is_known = |key: &str| FIELDS.contains(&key) || key == CHECKSUM;
        let mut keys = self.table.keys();
        let Some(unknown) = keys.find(|key| !is_known(key.get_ref())) else {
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
    if bytes.len() > Credential::MAX_BYTES {
        return Err(CredentialError::new(format!(
            "the file is larger than {} bytes, the limit for a credential",
            Credential::MAX_BYTES
        )));
    }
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
