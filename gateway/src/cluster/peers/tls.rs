//! How gateways know each other: by a certificate authority whose key follows from the master key.
//! Whoever has that key can read every group anyway, and nobody else can join, so there is nothing
//! to configure and no member's or administrator's certificate is ever good here.

use std::error::Error;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};
use zeroize::{Zeroize, Zeroizing};

use crate::pki::{provider, roots};
use crate::store::MasterKey;

/// The name in every gateway's certificate.
pub const NAME: &str = "gateway.rekeyd.internal";
/// PKCS #8 up to the seed of an Ed25519 key (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] = [
    0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20,
];

pub fn configs(master: &MasterKey) -> Result<(ClientConfig, ServerConfig), Box<dyn Error>> {
    let der = Zeroizing::new(
        [
            &PKCS8_PREFIX[..],
            master.derive("cluster authority", &[]).expose(),
        ]
        .concat(),
    );
    let authority_key = Zeroizing::new(KeyPair::from_pkcs8_der_and_sign_algo(
        &PrivatePkcs8KeyDer::from(&der[..]),
        &PKCS_ED25519,
    )?);
    let mut authority = CertificateParams::default();
    authority
        .distinguished_name
        .push(DnType::CommonName, "rekeyd cluster");
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let trusted = roots(&[authority.self_signed(&*authority_key)?.der().clone()])?;

    let mut key = KeyPair::generate_for(&PKCS_ED25519)?;
    let certificate = CertificateParams::new([NAME.to_owned()])?
        .signed_by(&key, &Issuer::new(authority, &*authority_key))?;
    let (chain, private) = (
        vec![certificate.der().clone()],
        PrivateKeyDer::Pkcs8(key.serialize_der().into()),
    );
    key.zeroize();

    let versions = [&rustls::version::TLS13];
    let client = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions)?
        .with_root_certificates(Arc::clone(&trusted))
        .with_client_auth_cert(chain.clone(), private.clone_key())?;
    let server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions)?
        .with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(trusted, provider()).build()?,
        )
        .with_single_cert(chain, private)?;
    Ok((client, server))
}
