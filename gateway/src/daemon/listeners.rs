//! A listener works whenever the host has its address. This tells when the host has not.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use rekey_serve::MetricsServer;

use crate::config::Config;

#[derive(Default)]
pub struct AbsentAddresses {
    shown: Option<String>,
}

impl AbsentAddresses {
    pub fn check(&mut self, config: &Config, health: &MetricsServer) {
        let absent = config.listeners().find(|&(_, address)| is_absent(address));
        let trouble = absent.map(|(key, address)| {
            let cause = format!("no interface has the address {}; waiting", address.ip());
            config.origin.describe(key, cause)
        });
        match &trouble {
            _ if trouble == self.shown => return,
            Some(trouble) => tracing::warn!("{trouble}"),
            None => tracing::info!("the host has every address that the gateway listens on"),
        }
        health.set_trouble(trouble.clone());
        self.shown = trouble;
    }
}

/// Binding also accepts what a local route or `ip_nonlocal_bind` allows.
fn is_absent(mut address: SocketAddr) -> bool {
    address.set_port(0);
    UdpSocket::bind(address).is_err_and(|cause| cause.kind() == ErrorKind::AddrNotAvailable)
}
