//! Reads certificates and keys from their files. No error quotes a file's contents.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rekey_crypto::Secret;
use rekey_text::{self as text, files};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(format!(
            "{} does not hold certificates in PEM form",
            path.display()
        )),
    }
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = read(path)?;
    if text.contains("ENCRYPTED") {
        return Err(format!(
            "{} is encrypted; decrypt it with `openssl pkey`",
            path.display()
        ));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| format!("{} does not hold a private key in PEM form", path.display()))
}

/// A key of 32 bytes, written as 64 hexadecimal digits.
pub fn seed(path: &Path) -> Result<Secret, String> {
    let mut bytes = Zeroizing::new([0; 32]);
    hex::decode_to_slice(read(path)?.trim(), &mut *bytes)
        .map_err(|_| format!("{} does not hold 64 hexadecimal digits", path.display()))?;
    Ok(Secret::from_bytes(*bytes))
}

/// Certificates alone: the file that they came from may also hold a key.
pub fn encode(certificates: &[CertificateDer<'_>]) -> String {
    let pem = |der: &CertificateDer<'_>| block("CERTIFICATE", der);
    certificates.iter().map(pem).collect()
}

pub(crate) fn block(label: &str, der: &[u8]) -> String {
    let mut text = format!("-----BEGIN {label}-----\n");
    for line in der.chunks(48) {
        STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text + &format!("-----END {label}-----\n")
}

pub fn read(path: &Path) -> Result<Zeroizing<String>, String> {
    let bytes = files::read(path, 1 << 20)
        .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    let text = text::decode(&Zeroizing::new(bytes)).map_err(|_| {
        format!(
            "{} is not text; convert DER to PEM with openssl",
            path.display()
        )
    })?;
    Ok(Zeroizing::new(text))
}
