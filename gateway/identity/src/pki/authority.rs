//! A certificate authority whose key the gateway holds, and the certificates that it signs.

use std::time::{SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ED25519, PublicKeyData, SanType,
};
use rekey_admin::MAX_LIFETIME;
use rekey_engine::Identity;
use rekey_wire::Claims;
use rekey_wire::exchange::NewKey;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::{Zeroize, Zeroizing};

use super::CLOCK_SKEW;
use super::holder::Purpose;

pub struct Authority {
    issuer: Issuer<'static, WipedKey>,
    /// Nothing that it signs outlasts it.
    pub expires: SystemTime,
}

/// A certificate and its private key, in PEM.
pub struct Pair {
    pub certificate: String,
    pub key: Zeroizing<String>,
}

/// What a client certificate is to state.
#[derive(Clone, Debug)]
pub struct Terms {
    pub who: Identity,
    pub purpose: Purpose,
    pub record: u32,
    pub expires: SystemTime,
}

impl Authority {
    /// A new self-signed authority.
    pub fn generate() -> Result<Pair, rcgen::Error> {
        // Gateways' authorities differ in name, so that a stranger's credential is reported as
        // from an unknown authority rather than as forged.
        let name = format!("rekeyd CA {:016x}", rand::random::<u64>());
        let expires = SystemTime::now() + MAX_LIFETIME;
        let mut params = params(DnType::CommonName, &name, expires);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = NewKey::generate().to_pem();
        Ok(Pair {
            certificate: params
                .self_signed(&WipedKey(KeyPair::from_pem(&key)?))?
                .pem(),
            key,
        })
    }

    /// The one of `certificates` that `key` belongs to.
    pub fn find(
        certificates: &[CertificateDer<'_>],
        key: &PrivateKeyDer<'_>,
    ) -> Result<Self, String> {
        let key =
            WipedKey(KeyPair::try_from(key).map_err(|_| "it is not an Ed25519, ECDSA or RSA key")?);
        for der in certificates {
            let Ok((_, certificate)) = x509_parser::parse_x509_certificate(der) else {
                continue;
            };
            if *certificate.public_key().subject_public_key.data != *key.der_bytes() {
                continue;
            }
            if !certificate.is_ca() {
                return Err("its certificate is not that of a certificate authority".to_owned());
            }
            let issuer = Issuer::from_ca_cert_der(der, key).map_err(|cause| cause.to_string())?;
            return Ok(Self {
                issuer,
                expires: super::expiry(der)?,
            });
        }
        Err("it belongs to none of the certificates in pki.ca".to_owned())
    }

    /// A client certificate, in PEM. It has no DNS name and is not for server authentication, so
    /// it can never pass as a gateway's.
    pub fn client(&self, terms: &Terms, key: &impl PublicKeyData) -> Result<String, rcgen::Error> {
        let mut statements = terms.purpose.statements();
        statements.push(format!("{}{}", Claims::ISSUED, terms.who.issued_ms));
        statements.push(format!("{}{}", Claims::RECORD, terms.record));
        let uri = |statement| format!("{}{statement}", Claims::PREFIX).try_into();
        let attribute = match &terms.purpose {
            Purpose::Member(_) => DnType::CommonName,
            Purpose::Admin(scope) if scope.is_full() => DnType::CommonName,
            _ => DnType::CustomDnType(Claims::USER_ID.into()),
        };
        let mut params = params(attribute, terms.who.name.as_str(), terms.expires);
        params.subject_alt_names = statements
            .into_iter()
            .map(|statement| uri(statement).map(SanType::URI))
            .collect::<Result<_, _>>()?;
        self.sign(params, ExtendedKeyUsagePurpose::ClientAuth, key)
    }

    /// A gateway's certificate, for DNS names and IP addresses.
    pub fn server(&self, hosts: Vec<String>) -> Result<Pair, rcgen::Error> {
        let mut params = params(DnType::CommonName, "rekeyd gateway", self.expires);
        // It must stay valid when a clock that was ahead at the start is set right.
        params.not_before = UNIX_EPOCH.into();
        params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
        let key = NewKey::generate();
        let public = Ed25519Key(key.public_key());
        Ok(Pair {
            certificate: self.sign(params, ExtendedKeyUsagePurpose::ServerAuth, &public)?,
            key: key.to_pem(),
        })
    }

    fn sign(
        &self,
        mut params: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
        key: &impl PublicKeyData,
    ) -> Result<String, rcgen::Error> {
        // The default is a hash of the key, and one request may be signed twice.
        params.serial_number = Some(rand::random::<[u8; 16]>().to_vec().into());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer)?.pem())
    }
}

/// A public key as its 32 bytes.
pub struct Ed25519Key(pub [u8; 32]);

impl PublicKeyData for Ed25519Key {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &PKCS_ED25519
    }
}

fn params(attribute: DnType, name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(attribute, name);
    params.not_before = (SystemTime::now() - CLOCK_SKEW).max(UNIX_EPOCH).into();
    params.not_after = expires.into();
    params
}

/// `rcgen` can wipe a key, but does not do so on drop.
struct WipedKey(KeyPair);

impl Drop for WipedKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl PublicKeyData for WipedKey {
    fn der_bytes(&self) -> &[u8] {
        self.0.der_bytes()
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl rcgen::SigningKey for WipedKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.0.sign(message)
    }
}
