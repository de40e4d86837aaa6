//! How gateways know each other: by a certificate authority whose key follows from the master key.
//! Whoever has that key can read every group anyway, and nobody else can join, so there is nothing
//! to configure and no member's or administrator's certificate is ever good here.

use std::error::Error;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use rekey_store::MasterKey;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};
use zeroize::{Zeroize, Zeroizing};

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
    let mut trusted = RootCertStore::empty();
    trusted.add(authority.self_signed(&*authority_key)?.der().clone())?;
    let trusted = Arc::new(trusted);

    let mut key = KeyPair::generate_for(&PKCS_ED25519)?;
    let certificate = CertificateParams::new([NAME.to_owned()])?
        .signed_by(&key, &Issuer::new(authority, &*authority_key))?;
    let (chain, private) = (
        vec![certificate.der().clone()],
        PrivateKeyDer::Pkcs8(key.serialize_der().into()),
    );
    key.zeroize();

    // Every gateway has the hybrid exchange, so no other is offered.
    let provider = Arc::new(CryptoProvider {
        kx_groups: vec![kx_group::X25519MLKEM768],
        ..default_provider()
    });
    let versions = [&rustls::version::TLS13];
    let client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)?
        .with_root_certificates(Arc::clone(&trusted))
        .with_client_auth_cert(chain.clone(), private.clone_key())?;
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)?
        .with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(trusted, provider.clone()).build()?,
        )
        .with_single_cert(chain, private)?;
    Ok((client, server))
}
