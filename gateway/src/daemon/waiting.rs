//! At the start: waits for what the host may not have yet, and shows that in the log and in health.

use std::io::ErrorKind;
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use prometheus::Registry;
use rekey_serve::MetricsServer;

use super::{Setup, systemd};
use crate::config::Config;
use crate::failure::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How `rustls` words the faults of a certificate that a wrong clock may be the cause of.
const UNTIMELY: [&str; 2] = ["certificate expired", "certificate not valid yet"];

/// Calls `pause` between tries. Gives `None` if that says to stop.
pub fn setup(file: &Path, mut pause: impl FnMut() -> bool) -> Result<Option<Setup>, Failure> {
    let (mut health, mut said) = (None, String::new());
    loop {
        let config = Config::load(file)?;
        let lack = match network_lack(&config) {
            Some(lack) => lack,
            None => match Setup::load(file) {
                Err(failure) => clock_lack(&config, &failure).ok_or(failure)?,
                Ok(setup) => return Ok(Some(setup)),
            },
        };
        if health.is_none() {
            let started = MetricsServer::start(&config.metrics, &Registry::new());
            let unusable = |cause| Failure::Failed(config.origin.describe("metrics.listen", cause));
            health = Some(started.map_err(unusable)?);
        }
        let line = format!("waiting: {lack}");
        if let Some(health) = health.as_ref().filter(|_| line != said) {
            tracing::warn!("{line}");
            systemd::waiting(&line);
            health.set_trouble(Some(line.clone()));
            said = line;
        }
        if !pause() {
            return Ok(None);
        }
    }
}

fn network_lack(config: &Config) -> Option<String> {
    let interface = match config.engine.send.check() {
        Ok(interface) => interface,
        Err(error) if error.may_pass() => return Some(config.check_network().err()?.to_string()),
        Err(_) => return None,
    };
    if let Err(no_address) = config.advertised(&interface) {
        return Some(no_address.to_string());
    }
    let endpoints = config.cluster.as_ref()?.etcd.endpoints.iter();
    let lacks: Option<Vec<_>> = endpoints.map(|endpoint| path_lack(endpoint)).collect();
    Some(config.origin.describe("cluster.etcd", lacks?.join("; ")))
}

/// A refusal shows that there is a path. Joining the cluster then says what is wrong.
fn path_lack(endpoint: &str) -> Option<String> {
    let mut lack = "its name does not resolve".to_owned();
    for address in endpoint.to_socket_addrs().into_iter().flatten() {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Err(cause) if cause.kind() != ErrorKind::ConnectionRefused => lack = cause.to_string(),
            _ => return None,
        }
    }
    Some(format!("no path to {endpoint}: {lack}"))
}

fn clock_lack(config: &Config, failure: &Failure) -> Option<String> {
    let failure = failure.to_string();
    let fault = UNTIMELY.into_iter().find(|words| failure.contains(words))?;
    let key = match config.pki.certificate {
        Some(_) => "pki.certificate",
        None => "pki.ca",
    };
    let cause = format!("{fault}, unless this host's clock is wrong");
    Some(config.origin.describe(key, cause))
}
