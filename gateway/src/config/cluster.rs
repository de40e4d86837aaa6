//! The section `[cluster]`. A gateway is in a cluster if `cluster.etcd` is set.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rekey_cluster::Settings;
use rekey_text::quote;
use rekey_wire::GroupName;
use toml::de::DeValue;

use super::reader::{Key, Origin, Parsed, Reader, duration, list, spelled, string};
use super::{address, path};
use crate::failure::Failure;

const PORT: u16 = 7705;
const MAX_ENDPOINTS: usize = 16;
const MAX_PREFIX_BYTES: usize = 256;

#[derive(Clone, Debug)]
pub struct ClusterConfig {
    pub settings: Settings,
    pub etcd: EtcdConfig,
}

#[derive(Clone, Debug)]
pub struct EtcdConfig {
    /// Hosts and ports.
    pub endpoints: Vec<String>,
    /// With it, etcd is reached over TLS.
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub client: Option<(PathBuf, PathBuf)>,
    /// A user and the file with its password.
    pub login: Option<(String, PathBuf)>,
}

/// The section as it is written, before its settings are checked against each other.
pub struct Section {
    /// Each with whether it is reached over TLS.
    endpoints: Vec<(String, bool)>,
    name: Option<String>,
    listen: SocketAddr,
    advertise: Option<String>,
    lease: Duration,
    prefix: String,
    ca: Option<PathBuf>,
    client: (Option<PathBuf>, Option<PathBuf>),
    login: (Option<String>, Option<PathBuf>),
}

pub fn read(reader: &mut Reader<'_>, file: &Path) -> Section {
    Section {
        endpoints: reader.get("cluster.etcd", Vec::new(), list(spelled(endpoint))),
        name: reader.optional("cluster.name", spelled(name)),
        listen: reader.get(
            "cluster.listen",
            (Ipv4Addr::LOCALHOST, PORT).into(),
            spelled(address::local),
        ),
        advertise: reader.optional("cluster.advertise", spelled(address::remote)),
        lease: reader.get("cluster.lease", Duration::from_secs(5), lease),
        prefix: reader.get("cluster.prefix", "/rekeyd/".to_owned(), spelled(prefix)),
        ca: reader.optional("cluster.etcd_ca", path(file)),
        client: (
            reader.optional("cluster.etcd_certificate", path(file)),
            reader.optional("cluster.etcd_key", path(file)),
        ),
        login: (
            reader.optional("cluster.etcd_user", string),
            reader.optional("cluster.etcd_password_file", path(file)),
        ),
    }
}

impl Section {
    pub fn check(self, origin: &Origin) -> Result<Option<ClusterConfig>, Failure> {
        let name = match (self.name, self.endpoints.is_empty()) {
            (None, true) => return Ok(None),
            (Some(_), true) => {
                return Err(origin.blame(
                    "cluster.name",
                    "set cluster.etcd too, or remove this to run alone",
                ));
            }
            (None, false) => {
                return Err(origin.blame(
                    "cluster.name",
                    "set it: each gateway of a cluster has a name of its own",
                ));
            }
            (Some(name), false) => name,
        };
        if self.endpoints.len() > MAX_ENDPOINTS {
            return Err(origin.blame(
                "cluster.etcd",
                format!("give at most {MAX_ENDPOINTS} endpoints"),
            ));
        }
        let client = both(
            self.client,
            ["cluster.etcd_certificate", "cluster.etcd_key"],
            origin,
        )?;
        let wants_tls = self.ca.is_some() || client.is_some();
        if wants_tls && self.endpoints.iter().any(|(_, tls)| !tls) {
            return Err(origin.blame(
                "cluster.etcd",
                "every endpoint must begin with https://, since certificates are set",
            ));
        }
        if self.ca.is_none() && self.endpoints.iter().any(|(_, tls)| *tls) {
            return Err(origin.blame("cluster.etcd_ca", "set it to the authority of etcd's certificates, since an endpoint begins with https://"));
        }
        if self.advertise.is_none() && self.listen.ip().is_unspecified() {
            return Err(origin.blame(
                "cluster.advertise",
                format!("set it: other gateways cannot connect to {}", self.listen),
            ));
        }
        let settings = Settings {
            name,
            listen: self.listen,
            advertise: self.advertise.unwrap_or_else(|| self.listen.to_string()),
            lease: self.lease,
            prefix: self.prefix,
        };
        let etcd = EtcdConfig {
            endpoints: self
                .endpoints
                .into_iter()
                .map(|(endpoint, _)| endpoint)
                .collect(),
            ca: self.ca,
            client,
            login: both(
                self.login,
                ["cluster.etcd_user", "cluster.etcd_password_file"],
                origin,
            )?,
        };
        Ok(Some(ClusterConfig { settings, etcd }))
    }
}

fn both<A, B>(
    pair: (Option<A>, Option<B>),
    [first, second]: [Key; 2],
    origin: &Origin,
) -> Result<Option<(A, B)>, Failure> {
    match pair {
        (Some(_), None) => Err(origin.blame(first, format!("set {second} too"))),
        (None, Some(_)) => Err(origin.blame(second, format!("set {first} too"))),
        (first, second) => Ok(first.zip(second)),
    }
}

fn endpoint(url: &str) -> Parsed<(String, bool)> {
    let parts = url
        .split_once("://")
        .filter(|(scheme, _)| matches!(*scheme, "http" | "https"));
    let read = parts.and_then(|(scheme, rest)| {
        Some((
            address::remote(rest.trim_end_matches('/')).ok()?,
            scheme == "https",
        ))
    });
    // The URL might hold a password.
    let shown = if url.contains('@') {
        "an endpoint with a user in it".to_owned()
    } else {
        quote(url)
    };
    read.ok_or_else(|| format!("{shown} is not a URL with a port, such as https://10.0.0.1:2379"))
}

fn name(text: &str) -> Parsed<String> {
    GroupName::check(text)
        .map(|()| text.to_owned())
        .map_err(|_| {
            format!(
                "{} is not 1 to 64 of A-Z, a-z, 0-9, '.', '_' and '-'",
                quote(text)
            )
        })
}

fn lease(value: &DeValue<'_>) -> Parsed<Duration> {
    let time = duration(value)?;
    let sensible = time.subsec_nanos() == 0 && (2..=300).contains(&time.as_secs());
    sensible
        .then_some(time)
        .ok_or_else(|| "must be whole seconds, from 2 s to 5 minutes".to_owned())
}

fn prefix(text: &str) -> Parsed<String> {
    let prefix = format!("{}/", text.trim_end_matches('/'));
    // Such a prefix could lie among the keys of another cluster.
    let nested = prefix
        .split('/')
        .any(|part| matches!(part, "control" | "rows" | "chunks" | "staged"));
    if prefix.len() > MAX_PREFIX_BYTES || !prefix.bytes().all(|byte| byte.is_ascii_graphic()) {
        Err(format!(
            "must be at most {MAX_PREFIX_BYTES} ASCII characters, with no space"
        ))
    } else if nested {
        Err("no part of it may be control, rows, chunks or staged".to_owned())
    } else {
        Ok(prefix)
    }
}
