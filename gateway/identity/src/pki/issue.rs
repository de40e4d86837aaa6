//! Signs client certificates, and puts them into the files that their holders get.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{PublicKeyData, SubjectPublicKeyInfo};
use rekey_cluster::ClusterError;
use rekey_engine::EngineError;
use rekey_serve::Addresses;
use rekey_wire::exchange::NewKey;
use rekey_wire::{Credential, CredentialParts, Invitation};
use zeroize::Zeroizing;

use super::{Authority, Ed25519Key, Pki, Purpose, Terms, unix_ms};

#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error(
        "this gateway cannot issue credentials, because pki.ca_key is not set; have your certificate authority sign them"
    )]
    NoCaKey,
    #[error(
        "an admin credential needs an address to connect to; set admin.listen and restart the gateway"
    )]
    NoAdminAddress,
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("cannot make the credential: {0}")]
    Failed(String),
}

impl Pki {
    pub fn default_lifetime(&self) -> Duration {
        self.config.credential_lifetime
    }

    /// When a certificate that is made now runs out: on a whole second, and no later than the authority.
    pub(crate) fn expiry_after(&self, lifetime: Duration) -> Result<SystemTime, IssueError> {
        let expires = self.authority()?.expires.min(SystemTime::now() + lifetime);
        Ok(UNIX_EPOCH + Duration::from_secs(unix_ms(expires) / 1000))
    }

    /// The certificate, in PEM.
    pub(crate) fn certify(
        &self,
        terms: &Terms,
        key: &impl PublicKeyData,
    ) -> Result<String, IssueError> {
        self.authority()?.client(terms, key).map_err(failed)
    }

    /// A credential or an invitation. One for the holder's own `key` lacks the private key.
    pub(crate) fn issue(
        &self,
        terms: &Terms,
        key: Option<&SubjectPublicKeyInfo>,
        addresses: &Addresses,
    ) -> Result<Zeroizing<String>, IssueError> {
        let gateways = match terms.purpose {
            Purpose::Admin(_) if addresses.admins.is_empty() => {
                return Err(IssueError::NoAdminAddress);
            }
            Purpose::Admin(_) => &addresses.admins,
            Purpose::Member(_) | Purpose::Invitation(_) => &addresses.members,
        };
        let (certificate, private_key) = match key {
            Some(key) => (self.certify(terms, key)?, None),
            None => {
                let key = NewKey::generate();
                let public = Ed25519Key(key.public_key());
                (self.certify(terms, &public)?, Some(key.to_pem()))
            }
        };
        let parts = CredentialParts {
            gateways,
            server_name: &self.config.server_name,
            trust_anchor: &self.trust_anchor,
            certificate: &certificate,
            private_key: private_key.as_ref().map_or("", |key| key),
        };
        let credential = || Credential::new(parts).map_err(failed);
        Ok(match (&private_key, &terms.purpose) {
            (None, _) => parts.to_text_without_key().into(),
            (_, Purpose::Invitation(_)) => Invitation::new(credential()?).to_text(),
            _ => credential()?.to_text(),
        })
    }

    /// Whether the authority's own end leaves no room for a later expiry than this.
    pub(crate) fn ends_by(&self, expires: SystemTime) -> bool {
        self.authority
            .as_ref()
            .is_none_or(|own| own.expires <= expires)
    }

    /// The authorities that a credential is to trust, in PEM.
    pub(crate) fn trust_anchor(&self) -> &str {
        &self.trust_anchor
    }

    fn authority(&self) -> Result<&Authority, IssueError> {
        self.authority.as_ref().ok_or(IssueError::NoCaKey)
    }
}

fn failed(cause: impl ToString) -> IssueError {
    IssueError::Failed(cause.to_string())
}
