//! The config file: what it may hold, the defaults, and which settings a reload can change.

pub mod address;
mod cluster;
mod engine;
mod reader;
mod secrets;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rekey_admin::check_lifetime;
use rekey_engine::Settings;
use rekey_identity::PkiConfig;
use rekey_serve::Addresses;
use rekey_serve::CatchUpLimits;
use rekey_store::MasterKey;
use rekey_text::files::read_config;
use rekey_text::quote;
use rekey_transport::Interface;
use rustls::pki_types::ServerName;
use toml::de::DeValue;
use tracing::Level;

pub use self::cluster::{ClusterConfig, EtcdConfig};
pub use self::reader::{Key, Origin};
use self::reader::{Parsed, Reader, boolean, duration, list, spelled, string, whole};
use self::secrets::credential;
pub use self::secrets::is_credential;
use crate::failure::Failure;

/// The file that `rekeyd init` writes, with most settings at their defaults and commented out.
pub const TEMPLATE: &str = include_str!("template.toml");
pub const ENROLMENT_PORT: u16 = 7700;
const METRICS_PORT: u16 = 7704;

#[derive(Clone, Debug)]
pub struct Config {
    pub origin: Origin,
    pub engine: Settings,
    pub enrolment: Endpoint,
    /// The time that a connection has to prove its name and make its request.
    pub timeout: Duration,
    pub max_connections: usize,
    pub catch_up: CatchUpLimits,
    pub admin: Endpoint,
    pub admin_socket: PathBuf,
    pub metrics: Vec<SocketAddr>,
    pub pki: PkiConfig,
    pub signing_key: PathBuf,
    pub state: PathBuf,
    pub master_key: PathBuf,
    pub cluster: Option<ClusterConfig>,
    pub log_level: Level,
    pub log_json: bool,
}

/// Where a TLS server listens, and the addresses that credentials give for it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub listen: Vec<SocketAddr>,
    advertise: Vec<String>,
}

/// Whether a running gateway can take up a new value for this setting.
pub fn reloads(key: Key) -> bool {
    match key.split_once('.').unwrap_or_default() {
        ("pki", name) => !name.starts_with("signing_key"),
        ("cluster", _) => false,
        ("keys" | "catch_up", _) | (_, "advertise") => true,
        _ => matches!(
            key,
            "engine.interval"
                | "engine.batch"
                | "engine.member_mbit_per_second"
                | "engine.longest_wait"
                | "multicast.max_mbit_per_second"
                | "log.level"
        ),
    }
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, Failure> {
        Self::parse(file, &read_config(file).map_err(Failure::Input)?)
    }

    /// Checks all that does not depend on other files or on the network.
    pub fn parse(file: &Path, text: &str) -> Result<Self, Failure> {
        let mut reader = Reader::new(file, text)?;
        let r = &mut reader;
        let loopback = |port| vec![SocketAddr::from((Ipv4Addr::LOCALHOST, port))];
        let mut config = Self {
            origin: Origin::default(),
            engine: engine::read(r),
            enrolment: Endpoint {
                listen: r.get(
                    "enrolment.listen",
                    loopback(ENROLMENT_PORT),
                    list(spelled(address::local)),
                ),
                advertise: r.get("enrolment.advertise", Vec::new(), advertised),
            },
            timeout: r.get("enrolment.timeout", Duration::from_secs(10), timeout),
            max_connections: r.get("enrolment.max_connections", 4096, whole(8..=1_000_000)),
            catch_up: read_catch_up(r),
            admin: Endpoint {
                listen: r.get("admin.listen", Vec::new(), list(spelled(address::local))),
                advertise: r.get("admin.advertise", Vec::new(), advertised),
            },
            admin_socket: read_path(r, file, "admin.socket", rekey_admin::socket::DEFAULT_NAME),
            metrics: r.get(
                "metrics.listen",
                loopback(METRICS_PORT),
                list(spelled(address::local)),
            ),
            pki: read_pki(r, file),
            signing_key: read_secret(
                r,
                file,
                ["pki.signing_key", "pki.signing_key_credential"],
                "signing.key",
            ),
            state: read_path(r, file, "store.folder", "state"),
            master_key: read_secret(
                r,
                file,
                ["store.master_key", "store.master_key_credential"],
                "master.key",
            ),
            cluster: None,
            log_level: r.get("log.level", Level::INFO, spelled(log_level)),
            log_json: r.get("log.format", false, spelled(log_format)),
        };
        let cluster = cluster::read(r, file);
        config.origin = reader.finish()?;
        config.cluster = cluster.check(&config.origin)?;
        engine::check(&config.engine, &config.origin)?;
        config.check_listeners()?;
        Ok(config)
    }

    /// Checks the settings against this machine's network, opening nothing.
    pub fn check_network(&self) -> Result<Interface, Failure> {
        engine::check_interface(&self.engine, &self.origin)
    }

    /// `check` and `init` fail on this. A gateway only warns, since it may have run so on one link.
    pub fn check_scope(&self) -> Result<(), Failure> {
        engine::check_scope(&self.engine, &self.origin)
    }

    /// The addresses that go into members' credentials, and those for administrators'.
    pub fn advertised(&self, interface: &Interface) -> Result<Addresses, Failure> {
        let of = |endpoint: &Endpoint, key| {
            endpoint
                .advertised(interface)
                .map_err(|cause| self.origin.blame(key, cause))
        };
        Ok(Addresses {
            members: of(&self.enrolment, "enrolment.advertise")?,
            admins: of(&self.admin, "admin.advertise")?,
            trust: Default::default(),
        })
    }

    pub fn read_master_key(&self) -> Result<MasterKey, Failure> {
        MasterKey::read(&self.master_key)
            .map_err(|cause| self.origin.blame("store.master_key", cause))
    }

    pub fn listeners(&self) -> impl Iterator<Item = (Key, SocketAddr)> {
        let lists = [
            ("enrolment.listen", &self.enrolment.listen),
            ("admin.listen", &self.admin.listen),
            ("metrics.listen", &self.metrics),
        ];
        lists
            .into_iter()
            .flat_map(|(key, list)| list.iter().map(move |&address| (key, address)))
            .chain(
                self.cluster
                    .iter()
                    .map(|cluster| ("cluster.listen", cluster.settings.listen)),
            )
    }

    fn check_listeners(&self) -> Result<(), Failure> {
        if self.enrolment.listen.is_empty() {
            return Err(self
                .origin
                .blame("enrolment.listen", "give at least one address"));
        }
        for (place, (key, new)) in self.listeners().enumerate() {
            let clashes = |(_, old): &(Key, SocketAddr)| {
                let any = old.ip().is_unspecified() || new.ip().is_unspecified();
                old.port() == new.port()
                    && old.is_ipv4() == new.is_ipv4()
                    && (any || old.ip() == new.ip())
            };
            if let Some((other, _)) = self.listeners().take(place).find(clashes) {
                return Err(self.origin.blame(key, format!("{new} is taken by {other}")));
            }
        }
        Ok(())
    }
}

impl Endpoint {
    fn advertised(&self, interface: &Interface) -> Parsed<Vec<String>> {
        if !self.advertise.is_empty() {
            return Ok(self.advertise.clone());
        }
        let reachable = |listen: &SocketAddr| match listen.ip().is_unspecified() {
            true => address::of_interface(interface, listen.is_ipv6())
                .map(|ip| SocketAddr::new(ip, listen.port())),
            false => Some(*listen),
        };
        let mut found: Vec<_> = self.listen.iter().filter_map(reachable).collect();
        if found.iter().any(|address| !address.ip().is_loopback()) {
            found.retain(|address| !address.ip().is_loopback());
        }
        if found.is_empty() && !self.listen.is_empty() {
            return Err(format!(
                "set it: interface {:?} has no address to stand for {}",
                interface.name, self.listen[0]
            ));
        }
        Ok(found.iter().map(SocketAddr::to_string).collect())
    }
}

fn read_catch_up(reader: &mut Reader<'_>) -> CatchUpLimits {
    let mut limits = CatchUpLimits::default();
    reader.set(
        "catch_up.per_second",
        &mut limits.per_second,
        whole(1..=10_000_000),
    );
    reader.set(
        "catch_up.per_source_per_second",
        &mut limits.per_source_per_second,
        whole(1..=10_000_000),
    );
    limits
}

fn read_pki(reader: &mut Reader<'_>, file: &Path) -> PkiConfig {
    let server_name = |name: &str| match ServerName::try_from(name) {
        Ok(_) => Ok(name.to_owned()),
        Err(_) => Err(format!(
            "{} is neither a DNS name nor an IP address",
            quote(name)
        )),
    };
    PkiConfig {
        ca: read_path(reader, file, "pki.ca", "ca.crt"),
        ca_key: read_optional_secret(
            reader,
            file,
            ["pki.ca_key", "pki.ca_key_credential"],
            "ca.key",
        ),
        certificate: reader.optional("pki.certificate", path(file)),
        key: read_optional_secret(
            reader,
            file,
            ["pki.key", "pki.key_credential"],
            "gateway.key",
        ),
        server_name: reader.get(
            "pki.server_name",
            "rekeyd.internal".to_owned(),
            spelled(server_name),
        ),
        credential_lifetime: reader.get(
            "pki.credential_lifetime",
            Duration::from_secs(730 * 86_400),
            |value| duration(value).and_then(check_lifetime),
        ),
        unmarked_members: reader.get("pki.unmarked_members", false, boolean),
        allow_x25519: reader.get("pki.allow_x25519", false, boolean),
    }
}

/// The systemd credential if the service was given it, and otherwise the file.
fn read_secret(
    reader: &mut Reader<'_>,
    file: &Path,
    [key, passed]: [Key; 2],
    name: &str,
) -> PathBuf {
    let own = read_path(reader, file, key, name);
    credential(reader, passed, name).unwrap_or(own)
}

/// A credential stands in for a file that the config names, and turns nothing on.
fn read_optional_secret(
    reader: &mut Reader<'_>,
    file: &Path,
    [key, passed]: [Key; 2],
    name: &str,
) -> Option<PathBuf> {
    let passed = credential(reader, passed, name);
    reader
        .optional(key, path(file))
        .map(|own| passed.unwrap_or(own))
}

fn read_path(reader: &mut Reader<'_>, file: &Path, key: Key, default: &str) -> PathBuf {
    reader.get(key, file.with_file_name(default), path(file))
}

fn path(file: &Path) -> impl Fn(&DeValue<'_>) -> Parsed<PathBuf> {
    move |value| Ok(file.parent().unwrap_or(Path::new("")).join(string(value)?))
}

fn advertised(value: &DeValue<'_>) -> Parsed<Vec<String>> {
    const MAX: usize = rekey_wire::Credential::MAX_GATEWAYS;
    let addresses = list(spelled(address::remote))(value)?;
    if addresses.len() > MAX {
        Err(format!("give at most {MAX} addresses"))
    } else {
        Ok(addresses)
    }
}

fn timeout(value: &DeValue<'_>) -> Parsed<Duration> {
    let time = duration(value)?;
    let sensible = (Duration::from_millis(100)..=Duration::from_secs(600)).contains(&time);
    sensible
        .then_some(time)
        .ok_or_else(|| "must be from 100 ms to 10 minutes".to_owned())
}

fn log_level(name: &str) -> Parsed<Level> {
    match name {
        "error" => Ok(Level::ERROR),
        "warn" => Ok(Level::WARN),
        "info" => Ok(Level::INFO),
        "debug" => Ok(Level::DEBUG),
        _ => Err(format!(
            "choose error, warn, info or debug, not {}",
            quote(name)
        )),
    }
}

fn log_format(name: &str) -> Parsed<bool> {
    match name {
        "text" | "json" => Ok(name == "json"),
        _ => Err(format!("choose text or json, not {}", quote(name))),
    }
}
