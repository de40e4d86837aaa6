//! A config together with the files and the interface that it names: all that `rekeyd check` checks.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rekey_cluster::{Params, SetupError};
use rekey_store::MasterKey;
use rekey_transport::Interface;
use rekey_wire::Signer;

use super::etcd;
use crate::api::SocketFile;
use crate::config::ClusterConfig;
use crate::config::Config;
use crate::failure::Failure;
use crate::pki::{self, Pki};

const WARN_BEFORE_EXPIRY: Duration = Duration::from_secs(30 * 86_400);

pub struct Setup {
    pub config: Config,
    pub interface: Interface,
    pub pki: Pki,
    pub signer: Arc<Signer>,
    pub master_key: MasterKey,
}

impl Setup {
    /// Opens no socket and leaves the store alone, so it is safe beside a running gateway.
    pub fn load(file: &Path) -> Result<Self, Failure> {
        let mut config = Config::load(file)?;
        let interface = config.check_network()?;
        if config.engine.addresses.needs_sources() {
            // Members are told it, so the kernel must not pick another.
            config.engine.send.source = config.engine.send.source_on(&interface).ok();
        }
        let socket = &config.admin_socket;
        SocketFile::check(socket).map_err(|cause| {
            config
                .origin
                .blame("admin.socket", format!("{}: {cause}", socket.display()))
        })?;
        if let Some(cluster) = &config.cluster {
            etcd::access(&cluster.etcd, &config.origin)?;
        }
        Ok(Self {
            pki: pki::load(&config, config.advertised(&interface)?)?,
            signer: Arc::new(pki::load_signer(&config)?),
            master_key: config.read_master_key()?,
            interface,
            config,
        })
    }

    /// What the cluster needs to know of this gateway.
    pub fn cluster_params<'a>(&'a self, cluster: &'a ClusterConfig) -> Result<Params<'a>, Failure> {
        Ok(Params {
            settings: &cluster.settings,
            etcd: Arc::new(etcd::access(&cluster.etcd, &self.config.origin)?),
            master_key: &self.master_key,
            public_key: self.signer.public_key(),
            engine: &self.config.engine,
            addresses: &self.pki.addresses,
            store_folder: &self.config.state,
        })
    }

    /// Points at the line of the config that the cluster finds fault with.
    pub fn explain(&self, error: SetupError) -> Failure {
        let origin = &self.config.origin;
        match error {
            SetupError::Wrong { setting, cause } => origin.blame(&setting, cause),
            SetupError::Unavailable { setting, cause } => {
                Failure::Failed(origin.describe(&setting, cause))
            }
            SetupError::Backup(error) => error.into(),
            SetupError::Failed(cause) => Failure::Failed(cause),
        }
    }

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let Self {
            config,
            interface,
            pki,
            ..
        } = self;
        let mut warnings = Vec::new();
        let mut warn = |key, cause: &str| warnings.push(config.origin.describe(key, cause));
        let reachable = config
            .enrolment
            .listen
            .iter()
            .any(|address| !address.ip().is_loopback());
        if reachable && interface.is_loopback {
            warn(
                "multicast.interface",
                "it is loopback, so members on other machines will enrol but hear no multicast",
            );
        } else if !reachable && !interface.is_loopback {
            warn(
                "enrolment.listen",
                "it is loopback, so members on other machines cannot enrol",
            );
        }
        let addresses = &config.engine.addresses;
        if addresses.needs_sources() && addresses.first_data.is_none() {
            warn(
                "multicast.data_address",
                "set it if members send each other data: routers forward none on a source-specific address",
            );
        }
        if let Some(cluster) = &config.cluster {
            if reachable && cluster.settings.listen.ip().is_loopback() {
                warn(
                    "cluster.listen",
                    "it is loopback, so gateways on other machines cannot pass calls to this one",
                );
            }
            if cluster.etcd.ca.is_none()
                && !cluster.etcd.endpoints.iter().all(|endpoint| {
                    endpoint
                        .parse()
                        .is_ok_and(|at: std::net::SocketAddr| at.ip().is_loopback())
                })
            {
                warn(
                    "cluster.etcd",
                    "without https, whoever is on the path to etcd can undo evictions; set cluster.etcd_ca",
                );
            }
        }
        if pki.expires < SystemTime::now() + WARN_BEFORE_EXPIRY {
            let key = if config.pki.certificate.is_some() {
                "pki.certificate"
            } else {
                "pki.ca"
            };
            warn(
                key,
                &format!(
                    "it expires at {}",
                    humantime::format_rfc3339_seconds(pki.expires)
                ),
            );
        }
        let secrets = [
            ("pki.ca_key", config.pki.ca_key.as_ref()),
            ("pki.key", config.pki.key.as_ref()),
            ("pki.signing_key", Some(&config.signing_key)),
            ("store.master_key", Some(&config.master_key)),
        ];
        for (key, path) in secrets
            .into_iter()
            .filter_map(|(key, path)| Some((key, path?)))
        {
            if path
                .metadata()
                .is_ok_and(|file| file.permissions().mode() & 0o004 != 0)
            {
                warn(
                    key,
                    &format!("every user may read {}; give it mode 600", path.display()),
                );
            }
        }
        warnings
    }
}
