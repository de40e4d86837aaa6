//! Reads the certificates and the password with which a gateway reaches etcd.

use std::path::Path;
use std::sync::Arc;

use rekey_cluster::Access;
use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use zeroize::Zeroizing;

use crate::config::{EtcdConfig, Origin};
use crate::failure::Failure;
use crate::pki::{pem, roots};

/// Reads the files, and opens no connection.
pub fn access(etcd: &EtcdConfig, origin: &Origin) -> Result<Access, Failure> {
    let login = etcd.login.as_ref().map(|(user, file)| {
        let text =
            pem::read(file).map_err(|cause| origin.blame("cluster.etcd_password_file", cause))?;
        Ok::<_, Failure>((
            user.clone(),
            Zeroizing::new(text.trim_end_matches(['\r', '\n']).to_owned()),
        ))
    });
    Ok(Access {
        endpoints: etcd.endpoints.clone(),
        tls: etcd
            .ca
            .as_ref()
            .map(|ca| tls(etcd, ca, origin))
            .transpose()?,
        login: login.transpose()?,
    })
}

/// etcd offers no post-quantum exchange, and needs none: it is only ever sent ciphertext.
fn tls(etcd: &EtcdConfig, ca: &Path, origin: &Origin) -> Result<Arc<ClientConfig>, Failure> {
    let blame = |key| move |cause: String| origin.blame(key, cause);
    let trusted = pem::certificates(ca)
        .and_then(|anchors| roots(&anchors))
        .map_err(blame("cluster.etcd_ca"))?;
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions();
    let builder = builder
        .map_err(Failure::failed)?
        .with_root_certificates(trusted);
    let mut tls = match &etcd.client {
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
