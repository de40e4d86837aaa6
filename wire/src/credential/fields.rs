//! Checks each field of a credential. An error here is the cause alone; the caller names the field.

use std::net::SocketAddr;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, DnsName, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, RootCertStore};
use zeroize::Zeroizing;

use super::Credential;

pub fn gateways(addresses: &[String]) -> Result<Vec<String>, String> {
    if !(1..=Credential::MAX_GATEWAYS).contains(&addresses.len()) {
        let limit = Credential::MAX_GATEWAYS;
        return Err(format!(
            "give 1 to {limit} addresses, not {}",
            addresses.len()
        ));
    }
    addresses
        .iter()
        .map(|address| gateway(address.trim()))
        .collect()
}

fn gateway(address: &str) -> Result<String, String> {
    let port = match address.parse::<SocketAddr>() {
        Ok(literal) => Some(literal.port()),
        Err(_) => address
            .rsplit_once(':')
            .filter(|(host, _)| DnsName::try_from(*host).is_ok())
            .and_then(|(_, port)| port.parse().ok()),
    };
    match port {
        Some(1..) => Ok(address.to_owned()),
        _ => Err(format!(
            "{} is not host:port, as in \"keys.example.net:7443\" or \"[2001:db8::7]:7443\"",
            quote(address)
        )),
    }
}

pub fn server_name(name: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(name.trim().to_owned())
        .map_err(|_| format!("{} is neither a DNS name nor an IP address", quote(name)))
}

/// Quotes a value, unless it may be a key that was pasted into the wrong field.
pub fn quote(value: &str) -> String {
    if value.len() > 300 || value.contains(['\n']) || value.contains("-----") {
        "the value".to_owned()
    } else {
        format!("{value:?}")
    }
}

/// Drops indentation, blank lines and the notes that OpenSSL puts around PEM blocks.
pub fn tidy_pem(text: &str) -> Zeroizing<String> {
    let mut tidy = Zeroizing::new(String::with_capacity(text.len() + 1));
    let mut inside = false;
    for line in text
        .lines()
        .map(|line| line.trim_start_matches('\u{feff}').trim())
    {
        inside |= line.starts_with("-----BEGIN ");
        if inside && !line.is_empty() {
            tidy.push_str(line);
            tidy.push('\n');
        }
        inside &= !line.starts_with("-----END ");
    }
    tidy
}

pub fn roots(text: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for (position, certificate) in certificates(text)?.into_iter().enumerate() {
        roots
            .add(certificate)
            .map_err(|cause| format!("certificate {} is damaged ({cause})", position + 1))?;
    }
    Ok(roots)
}

pub fn chain(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = certificates(text)?;
    ParsedCertificate::try_from(&chain[0])
        .map_err(|cause| format!("it is damaged or not X.509 version 3 ({cause})"))?;
    Ok(chain)
}

pub fn identity(chain: Vec<CertificateDer<'static>>, text: &str) -> Result<CertifiedKey, String> {
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
        return Err("the key is encrypted; decrypt it with `openssl pkey`".to_owned());
    }
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|error| pem_cause(&error, "PRIVATE KEY"))?;
    CertifiedKey::from_der(chain, key, &default_provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
            "it does not belong to the first certificate in `certificate`".to_owned()
        }
        _ => "it is damaged, or not an Ed25519, ECDSA or RSA (2,048 bits or more) key".to_owned(),
    })
}

fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    if text.contains("PRIVATE KEY-----") {
        return Err("it holds a private key, which belongs in `private_key`".to_owned());
    }
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        Ok(_) => Err(pem_cause(&pem::Error::NoItemsFound, "CERTIFICATE")),
        Err(error) => Err(pem_cause(&error, "CERTIFICATE")),
    }
}

/// The library's own messages quote the input.
fn pem_cause(error: &pem::Error, label: &str) -> String {
    match error {
        pem::Error::NoItemsFound => {
            format!("expected PEM text, with a line -----BEGIN {label}-----")
        }
        pem::Error::MissingSectionEnd { .. } => "a PEM block lacks its END line".to_owned(),
        pem::Error::IllegalSectionStart { .. } => "a PEM block's BEGIN line is damaged".to_owned(),
        _ => "a PEM block is not valid Base64".to_owned(),
    }
}
