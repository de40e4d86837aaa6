//! Who the gateway trusts, how it proves itself, and the credentials that it issues.

mod authority;
mod holder;
mod issue;
pub mod pem;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest::{SHA256, digest};
use rekey_serve::{Addresses, Trust};
use rekey_wire::exchange::{ACCEPT_ALPN, RENEW_ALPN};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};

pub use self::authority::{Authority, Ed25519Key, Terms};
pub use self::holder::{Holder, Purpose, Scope, unix_ms};
pub use self::issue::IssueError;

/// Certificates are valid from this long before they were made, for clocks that run behind.
const CLOCK_SKEW: Duration = Duration::from_secs(86_400);

/// The config's `[pki]` section.
#[derive(Clone, Debug)]
pub struct PkiConfig {
    pub ca: PathBuf,
    pub ca_key: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub server_name: String,
    pub credential_lifetime: Duration,
    pub unmarked_members: bool,
    pub allow_x25519: bool,
}

/// A setting that cannot be used, by its key in the config.
#[derive(Debug)]
pub struct BadSetting {
    pub key: &'static str,
    pub cause: String,
}

pub struct Pki {
    pub enrolment_tls: Arc<ServerConfig>,
    pub admin_tls: Arc<ServerConfig>,
    /// When the gateway's own certificate runs out.
    pub expires: SystemTime,
    /// When the last of the authorities does.
    pub ca_expires: SystemTime,
    pub addresses: Addresses,
    authority: Option<Authority>,
    clients: Arc<dyn ClientCertVerifier>,
    trust_anchor: String,
    config: PkiConfig,
}

impl Pki {
    /// Reads the files, and checks that a member would accept the gateway's certificate.
    pub fn load(pki: &PkiConfig, mut addresses: Addresses) -> Result<Self, BadSetting> {
        let blame = |key| move |cause: String| BadSetting { key, cause };
        let anchors = pem::certificates(&pki.ca).map_err(blame("pki.ca"))?;
        let roots = roots(&anchors).map_err(blame("pki.ca"))?;
        let keys = roots.roots.iter().map(|root| &root.subject_public_key_info);
        addresses.trust = Trust {
            server_name: pki.server_name.clone(),
            authorities: keys.map(|key| hex::encode(digest(&SHA256, key))).collect(),
        };
        let authority = pki
            .ca_key
            .as_ref()
            .map(|path| Authority::find(&anchors, &pem::private_key(path)?));
        let authority = authority.transpose().map_err(blame("pki.ca_key"))?;

        let (chain, key, source) = match (&pki.certificate, &pki.key, &authority) {
            (Some(certificate), Some(key), _) => (
                pem::certificates(certificate).map_err(blame("pki.certificate"))?,
                pem::private_key(key).map_err(blame("pki.key"))?,
                "pki.certificate",
            ),
            (None, None, Some(authority)) => {
                let (chain, key) =
                    own_pair(authority, pki, &addresses).map_err(blame("pki.ca_key"))?;
                (chain, key, "pki.ca")
            }
            (Some(_), None, _) => {
                return Err(blame("pki.certificate")("set pki.key too".into()));
            }
            (None, Some(_), _) => {
                return Err(blame("pki.key")("set pki.certificate too".into()));
            }
            (None, None, None) => {
                let cause = "set it, or else pki.certificate and pki.key";
                return Err(blame("pki.ca_key")(cause.into()));
            }
        };
        verify_as_member(&chain, &roots, &pki.server_name).map_err(blame(source))?;
        let expires = expiry(&chain[0]).map_err(blame(source))?;
        let clients = WebPkiClientVerifier::builder_with_provider(roots, provider()).build();
        let clients = clients
            .map_err(|cause| cause.to_string())
            .map_err(blame("pki.ca"))?;
        let tls = server_config(chain, key, clients.clone(), pki.allow_x25519)
            .map_err(blame("pki.key"))?;

        let speaking = |protocols| {
            let mut tls = tls.clone();
            tls.alpn_protocols = protocols;
            Arc::new(tls)
        };
        let mut member_protocols = rekey_wire::enrol::Protocol::alpn_names();
        member_protocols.extend([ACCEPT_ALPN, RENEW_ALPN].map(Vec::from));
        Ok(Self {
            enrolment_tls: speaking(member_protocols),
            admin_tls: speaking(vec![b"http/1.1".to_vec()]),
            expires,
            ca_expires: anchors
                .iter()
                .filter_map(|anchor| expiry(anchor).ok())
                .max()
                .unwrap_or(expires),
            addresses,
            authority,
            clients,
            trust_anchor: pem::encode(&anchors),
            config: pki.clone(),
        })
    }

    pub fn can_issue(&self) -> bool {
        self.authority.is_some()
    }

    /// Whether a handshake with this chain of certificates would succeed now.
    pub fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        chain.split_first().is_some_and(|(own, intermediates)| {
            self.clients
                .verify_client_cert(own, intermediates, UnixTime::now())
                .is_ok()
        })
    }

    pub fn admits_as_member(&self, holder: &Holder) -> bool {
        match holder.purpose {
            Some(Purpose::Member(_)) => true,
            Some(_) => false,
            None => self.config.unmarked_members,
        }
    }
}

/// Offers the hybrid exchange alone: keys travel over these connections, and a recording of one
/// must stay useless to a later quantum computer.
fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        kx_groups: vec![kx_group::X25519MLKEM768],
        ..default_provider()
    })
}

pub fn roots(anchors: &[CertificateDer<'static>]) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for (place, anchor) in anchors.iter().enumerate() {
        roots
            .add(anchor.clone())
            .map_err(|cause| format!("certificate {} is damaged ({cause})", place + 1))?;
    }
    Ok(Arc::new(roots))
}

fn own_pair(
    authority: &Authority,
    pki: &PkiConfig,
    addresses: &Addresses,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), String> {
    let advertised = addresses
        .members
        .iter()
        .chain(&addresses.admins)
        .map(|remote| rekey_serve::host(remote));
    let usable = advertised.filter(|host| ServerName::try_from(*host).is_ok());
    let mut hosts: Vec<String> = usable
        .chain([pki.server_name.as_str()])
        .map(str::to_owned)
        .collect();
    hosts.sort();
    hosts.dedup();
    let pair = authority.server(hosts).map_err(|cause| cause.to_string())?;
    let certificate = CertificateDer::from_pem_slice(pair.certificate.as_bytes())
        .map_err(|cause| cause.to_string())?;
    let key = PrivateKeyDer::from_pem_slice(pair.key.as_bytes())
        .map_err(|_| "the new key cannot be read")?;
    Ok((vec![certificate], key))
}

fn verify_as_member(
    chain: &[CertificateDer<'_>],
    roots: &Arc<RootCertStore>,
    name: &str,
) -> Result<(), String> {
    let verifier = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider()).build();
    let verifier = verifier.map_err(|cause| cause.to_string())?;
    let server_name = ServerName::try_from(name).map_err(|cause| cause.to_string())?;
    match verifier.verify_server_cert(&chain[0], &chain[1..], &server_name, &[], UnixTime::now()) {
        Ok(_) => Ok(()),
        Err(cause) => Err(format!(
            "members would not accept the gateway as {name:?} (pki.server_name) under pki.ca: {cause}"
        )),
    }
}

fn server_config(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    clients: Arc<dyn ClientCertVerifier>,
    allow_x25519: bool,
) -> Result<ServerConfig, String> {
    let mut provider = provider();
    if allow_x25519 {
        Arc::make_mut(&mut provider)
            .kx_groups
            .push(kx_group::X25519);
    }
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(|cause| cause.to_string())?
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, key)
        .map_err(|cause| format!("it does not go with pki.certificate ({cause})"))?;
    // A resumed session would skip the check of the client's certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

fn expiry(der: &CertificateDer<'_>) -> Result<SystemTime, String> {
    let (_, certificate) =
        x509_parser::parse_x509_certificate(der).map_err(|cause| cause.to_string())?;
    let seconds = u64::try_from(certificate.validity().not_after.timestamp()).unwrap_or(0);
    Ok(UNIX_EPOCH + Duration::from_secs(seconds))
}
