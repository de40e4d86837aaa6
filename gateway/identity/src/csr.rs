//! A certificate signing request (PKCS #10), of which only the public key is used.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rcgen::SubjectPublicKeyInfo;
use x509_parser::error::X509Error;
use x509_parser::prelude::{FromDer, X509CertificationRequest};
use x509_parser::public_key::PublicKey;
use zeroize::Zeroizing;

const UNUSABLE_KEY: &str = "the request must be for an Ed25519, P-256, P-384 or RSA key, the last of 2048 to 8192 bits, and signed with a common algorithm such as SHA-256";

/// A request whose signature shows that its maker holds the private key.
#[derive(Clone, Debug)]
pub struct CertificateRequest {
    der: Vec<u8>,
    pub(crate) key: SubjectPublicKeyInfo,
}

impl CertificateRequest {
    /// Reads DER, or text with one request in PEM. No error quotes it, as it may hold a key too.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let der = match bytes {
            // A sequence of over 127 bytes.
            [0x30, 0x81..=0x83, ..] => bytes.to_vec(),
            _ => from_pem(bytes)?,
        };
        let Ok(([], request)) = X509CertificationRequest::from_der(&der) else {
            return Err("it is not a certificate request (PKCS #10), or is damaged".into());
        };
        let public = &request.certification_request_info.subject_pki;
        if matches!(public.parsed(), Ok(PublicKey::RSA(key)) if !(2048..=8192).contains(&bits(key.modulus)))
        {
            return Err(UNUSABLE_KEY.into());
        }
        request.verify_signature().map_err(|cause| match cause {
            X509Error::SignatureUnsupportedAlgorithm => UNUSABLE_KEY,
            _ => "the request's signature is wrong: it was altered, or made with another key",
        })?;
        let key = SubjectPublicKeyInfo::from_der(public.raw).map_err(|_| UNUSABLE_KEY)?;
        Ok(Self { der, key })
    }

    /// The request alone, without whatever else its file held.
    pub fn to_pem(&self) -> String {
        crate::pki::pem::block("CERTIFICATE REQUEST", &self.der)
    }
}

fn bits(number: &[u8]) -> usize {
    let first = number.iter().position(|&byte| byte != 0);
    first.map_or(0, |at| {
        (number.len() - at) * 8 - number[at].leading_zeros() as usize
    })
}

/// Windows and Java write `NEW CERTIFICATE REQUEST`, and mail or YAML may indent or rewrap it.
fn from_pem(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let text = rekey_text::decode(bytes).map_err(|_| "it is neither PEM nor DER")?;
    let text = Zeroizing::new(text);
    let mut bodies = text.split("-----BEGIN ").skip(1).filter_map(|block| {
        let block = block.strip_prefix("NEW ").unwrap_or(block);
        block.strip_prefix("CERTIFICATE REQUEST-----")
    });
    let body = match (bodies.next(), bodies.next()) {
        (Some(body), None) => body,
        (Some(_), Some(_)) => return Err("it holds more than one certificate request"),
        (None, _) if text.contains("PRIVATE KEY-----") => {
            return Err("it is a private key, not a certificate request; see `openssl req -new`");
        }
        (None, _) if text.contains("CERTIFICATE-----") => {
            return Err("it is a certificate, not a certificate request");
        }
        (None, _) => return Err("it holds no certificate request in PEM or DER form"),
    };
    let (body, _) = body
        .split_once("-----END ")
        .ok_or("the certificate request is cut short")?;
    STANDARD
        .decode(body.split_whitespace().collect::<String>())
        .map_err(|_| "the certificate request is damaged: it is not Base64")
}
