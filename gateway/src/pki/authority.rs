//! A certificate authority whose key the gateway holds, and the certificates that it signs.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ED25519, PublicKeyData, SanType,
};
use rekey_admin::{MAX_LIFETIME, Role};
use rekey_engine::Identity;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::{Zeroize, Zeroizing};

use super::CLOCK_SKEW;
use super::holder::{ISSUED_URI, role_uri};

pub struct Authority {
    issuer: Issuer<'static, WipedKey>,
    /// Nothing that it signs outlasts it.
    pub expires: SystemTime,
}

/// A certificate and its private key, in PEM.
pub struct Pair {
    pub certificate: String,
    pub key: Zeroizing<String>,
    pub expires: SystemTime,
}

impl Authority {
    /// A new self-signed authority.
    pub fn generate() -> Result<Pair, rcgen::Error> {
        // Gateways' authorities differ in name, so that a stranger's credential is reported as
        // from an unknown authority rather than as forged.
        let name = format!("rekeyd CA {:016x}", rand::random::<u64>());
        let expires = SystemTime::now() + MAX_LIFETIME;
        let mut params = params(&name, expires);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = WipedKey::generate()?;
        Ok(Pair {
            certificate: params.self_signed(&key)?.pem(),
            key: key.pem(),
            expires,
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

    /// A client certificate. It has no DNS name and is not for server authentication, so it can
    /// never pass as a gateway's.
    pub fn client(
        &self,
        who: &Identity,
        role: Role,
        lifetime: Duration,
    ) -> Result<Pair, rcgen::Error> {
        let uris = [role_uri(role), format!("{ISSUED_URI}{}", who.issued_ms)];
        let names = uris
            .into_iter()
            .map(|uri| uri.try_into().map(SanType::URI))
            .collect::<Result<_, _>>()?;
        self.sign(
            who.name.as_str(),
            names,
            ExtendedKeyUsagePurpose::ClientAuth,
            lifetime,
        )
    }

    /// A gateway's certificate, for DNS names and IP addresses.
    pub fn server(&self, hosts: Vec<String>) -> Result<Pair, rcgen::Error> {
        let names = CertificateParams::new(hosts)?.subject_alt_names;
        self.sign(
            "rekeyd gateway",
            names,
            ExtendedKeyUsagePurpose::ServerAuth,
            MAX_LIFETIME,
        )
    }

    fn sign(
        &self,
        common_name: &str,
        names: Vec<SanType>,
        purpose: ExtendedKeyUsagePurpose,
        lifetime: Duration,
    ) -> Result<Pair, rcgen::Error> {
        let expires = self.expires.min(SystemTime::now() + lifetime);
        let mut params = params(common_name, expires);
        params.subject_alt_names = names;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        let key = WipedKey::generate()?;
        Ok(Pair {
            certificate: params.signed_by(&key, &self.issuer)?.pem(),
            key: key.pem(),
            expires,
        })
    }
}

fn params(common_name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = (SystemTime::now() - CLOCK_SKEW).max(UNIX_EPOCH).into();
    params.not_after = expires.into();
    params
}

/// `rcgen` can wipe a key, but does not do so on drop.
struct WipedKey(KeyPair);

impl WipedKey {
    fn generate() -> Result<Self, rcgen::Error> {
        KeyPair::generate_for(&PKCS_ED25519).map(Self)
    }

    fn pem(&self) -> Zeroizing<String> {
        Zeroizing::new(self.0.serialize_pem())
    }
}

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
