//! A credential: the one file that a member or an administrator needs to reach a gateway.
//!
//! ```toml
//! version = 1
//! gateways = ["keys.example.net:7443", "[2001:db8::7]:7443"]
//! server_name = "keys.example.net"
//! trust_anchor = '''PEM'''
//! certificate = '''PEM'''
//! private_key = '''PEM'''
//! ```

mod claims;
mod document;
mod fields;
mod invitation;

use std::fmt;
use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};
use zeroize::Zeroizing;

pub use self::claims::Claims;
pub use self::invitation::Invitation;

/// The ALPN protocol name of the first enrolment protocol.
pub const ENROL_ALPN: &[u8] = b"rekeyd-enrol/1";

const FORMAT_VERSION: i64 = 1;

/// The fields of a credential as text. The last three are PEM.
#[derive(Clone, Copy)]
pub struct CredentialParts<'a> {
    /// Each is `host:port`, where the host is a name, an IPv4 address or `[`an IPv6 address`]`.
    pub gateways: &'a [String],
    /// The DNS name or IP address that every gateway's certificate must hold.
    pub server_name: &'a str,
    /// The authorities that may sign a gateway's certificate.
    pub trust_anchor: &'a str,
    /// The holder's certificate, then any intermediate ones.
    pub certificate: &'a str,
    /// Unencrypted PKCS #8, SEC 1 or PKCS #1.
    pub private_key: &'a str,
}

/// A checked credential. Its private key is zeroed on drop and absent from `Debug`.
#[derive(Clone)]
pub struct Credential {
    gateways: Vec<String>,
    server_name: ServerName<'static>,
    roots: Arc<RootCertStore>,
    identity: Arc<CertifiedKey>,
    trust_anchor_pem: String,
    certificate_pem: String,
    private_key_pem: Zeroizing<String>,
}

/// Why a credential was not accepted. It never quotes the private key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CredentialError {
    line: Option<usize>,
    field: Option<&'static str>,
    cause: String,
}

impl Credential {
    /// The largest file that is accepted.
    pub const MAX_BYTES: usize = 1 << 20;
    /// The most gateway addresses.
    pub const MAX_GATEWAYS: usize = 64;

    /// Checks every field, and that the private key is the certificate's.
    pub fn new(parts: CredentialParts<'_>) -> Result<Self, CredentialError> {
        let gateways = fields::gateways(parts.gateways).map_err(in_field("gateways"))?;
        let server_name =
            fields::server_name(parts.server_name).map_err(in_field("server_name"))?;
        let trust_anchor_pem = fields::tidy_pem(parts.trust_anchor).to_string();
        let roots = fields::roots(&trust_anchor_pem).map_err(in_field("trust_anchor"))?;
        let certificate_pem = fields::tidy_pem(parts.certificate).to_string();
        let chain = fields::chain(&certificate_pem).map_err(in_field("certificate"))?;
        let private_key_pem = fields::tidy_pem(parts.private_key);
        let identity =
            fields::identity(chain, &private_key_pem).map_err(in_field("private_key"))?;
        Ok(Self {
            gateways,
            server_name,
            roots: Arc::new(roots),
            identity: Arc::new(identity),
            trust_anchor_pem,
            certificate_pem,
            private_key_pem,
        })
    }

    /// Parses a file's contents: UTF-8 or UTF-16, with any line endings.
    pub fn parse(bytes: &[u8]) -> Result<Self, CredentialError> {
        document::parse(bytes, None)
    }

    /// Reads and parses a file, taking in no more than the size limit.
    pub fn read(file: impl Read) -> Result<Self, CredentialError> {
        Self::parse(&document::read(file)?)
    }

    /// Joins the file that was issued for a certificate request with the request's private key, in PEM.
    pub fn read_with_key(file: impl Read, key: impl Read) -> Result<Self, CredentialError> {
        document::parse(&document::read(file)?, Some(&document::read(key)?))
    }

    /// The contents of the file, private key included.
    pub fn to_text(&self) -> Zeroizing<String> {
        document::write(
            self,
            "# A rekeyd credential. It holds a private key: keep it secret.\n",
        )
    }

    /// When the certificate runs out, unless its dates cannot be read.
    pub fn expires(&self) -> Option<SystemTime> {
        Some(self.claims()?.expires)
    }

    /// The lifetime that each renewal has, if the credential was issued as renewable.
    pub fn renewal_lifetime(&self) -> Option<Duration> {
        self.claims()?.renewal_lifetime()
    }

    #[doc(hidden)]
    pub fn claims(&self) -> Option<Claims> {
        Claims::of(&self.certificates()[0])
    }

    #[doc(hidden)]
    pub fn with_gateways(&self, gateways: &[String]) -> Result<Self, CredentialError> {
        Ok(Self {
            gateways: fields::gateways(gateways).map_err(in_field("gateways"))?,
            ..self.clone()
        })
    }

    fn parts<'a>(&'a self, server_name: &'a str) -> CredentialParts<'a> {
        CredentialParts {
            gateways: &self.gateways,
            server_name,
            trust_anchor: &self.trust_anchor_pem,
            certificate: &self.certificate_pem,
            private_key: &self.private_key_pem,
        }
    }

    /// The gateways' addresses, each `host:port`. There is at least one.
    pub fn gateways(&self) -> &[String] {
        &self.gateways
    }

    /// The name to verify in a gateway's certificate.
    pub fn server_name(&self) -> &ServerName<'static> {
        &self.server_name
    }

    /// The holder's certificate, then any intermediate ones. There is at least one.
    pub fn certificates(&self) -> &[CertificateDer<'static>] {
        &self.identity.cert
    }

    /// A TLS 1.3 client that trusts only this credential's anchors and proves its identity.
    ///
    /// It offers the hybrid post-quantum key exchange alone, and never resumes a session, so both
    /// certificates are checked on every connection.
    pub fn tls_config(&self, alpn: &[u8]) -> ClientConfig {
        let mut provider = default_provider();
        provider.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519MLKEM768];
        let identity = SingleCertAndKey::from(self.identity.clone());
        let mut config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("aws-lc-rs supports TLS 1.3")
            .with_root_certificates(self.roots.clone())
            .with_client_cert_resolver(Arc::new(identity));
        config.alpn_protocols = vec![alpn.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();
        config
    }
}

impl CredentialParts<'_> {
    /// The file for a holder who has the private key already. The parts must be a gateway's own.
    pub fn to_text_without_key(self) -> String {
        "# A rekeyd credential without its private key. `rekey-member accept --key` adds that.\n"
            .to_owned()
            + &document::write_public(self)
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential")
            .field("gateways", &self.gateways)
            .field("server_name", &self.server_name)
            .finish_non_exhaustive()
    }
}

impl CredentialError {
    /// The line of the file, counted from 1, if one is to blame.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    fn new(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            field: None,
            cause: cause.into(),
        }
    }
}

impl fmt::Display for CredentialError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if let Some(field) = self.field {
            write!(f, "{field}: ")?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for CredentialError {}

fn in_field(field: &'static str) -> impl Fn(String) -> CredentialError {
    move |cause| CredentialError {
        line: None,
        field: Some(field),
        cause,
    }
}
