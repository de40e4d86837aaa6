//! A gateway's `[cluster]` section, and the files that it names.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use zeroize::Zeroizing;

use super::etcd::Access;
use crate::config::Origin;
use crate::failure::Failure;
use crate::pki::{pem, roots};

#[derive(Clone, Debug)]
pub struct Settings {
    pub name: String,
    /// For other gateways.
    pub listen: SocketAddr,
    pub advertise: String,
    /// Whole seconds.
    pub lease: Duration,
    /// Hosts and ports.
    pub endpoints: Vec<String>,
    /// It ends with a slash.
    pub prefix: String,
    /// With it, etcd is reached over TLS.
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub client: Option<(PathBuf, PathBuf)>,
    /// A user and the file with its password.
    pub login: Option<(String, PathBuf)>,
}

impl Settings {
    /// Reads the files, and opens no connection.
    pub fn check(&self, origin: &Origin) -> Result<(), Failure> {
        self.access(origin).map(drop)
    }

    pub(super) fn access(&self, origin: &Origin) -> Result<Access, Failure> {
        let login = self.login.as_ref().map(|(user, file)| {
            let text = pem::read(file)
                .map_err(|cause| origin.blame("cluster.etcd_password_file", cause))?;
            Ok::<_, Failure>((
                user.clone(),
                Zeroizing::new(text.trim_end_matches(['\r', '\n']).to_owned()),
            ))
        });
        Ok(Access {
            endpoints: self.endpoints.clone(),
            tls: self
                .ca
                .as_ref()
                .map(|ca| self.tls(ca, origin))
                .transpose()?,
            login: login.transpose()?,
        })
    }

    /// etcd offers no post-quantum exchange, and needs none: it is only ever sent ciphertext.
    fn tls(&self, ca: &Path, origin: &Origin) -> Result<Arc<ClientConfig>, Failure> {
        let blame = |key| move |cause: String| origin.blame(key, cause);
        let trusted = pem::certificates(ca)
            .and_then(|anchors| roots(&anchors))
            .map_err(blame("cluster.etcd_ca"))?;
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions();
        let builder = builder
            .map_err(Failure::failed)?
            .with_root_certificates(trusted);
        let mut tls = match &self.client {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let chain =
                    pem::certificates(certificate).map_err(blame("cluster.etcd_certificate"))?;
                let key = pem::private_key(key).map_err(blame("cluster.etcd_key"))?;
                let mismatch = |cause| {
                    origin.blame(
                        "cluster.etcd_key",
                        format!("it does not go with cluster.etcd_certificate ({cause})"),
                    )
                };
                builder
                    .with_client_auth_cert(chain, key)
                    .map_err(mismatch)?
            }
        };
        tls.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(tls))
    }
}
