//! Addresses as the config file and the flags of `rekeyd init` spell them.

use std::net::{IpAddr, SocketAddr};

use rekey_text::quote;
use rekey_transport::Interface;
use rustls::pki_types::DnsName;

pub fn ip(text: &str) -> Result<IpAddr, String> {
    text.parse()
        .map_err(|_| format!("{} is not an IP address", quote(text)))
}

/// An address to listen on.
pub fn local(text: &str) -> Result<SocketAddr, String> {
    let usable = |address: &SocketAddr| address.port() != 0 && !address.ip().is_multicast();
    text.parse().ok().filter(usable).ok_or_else(|| {
        format!(
            "{} is not an IP address and a port, such as 10.0.0.1:7700 or [::1]:7700",
            quote(text)
        )
    })
}

/// An address for others to connect to.
pub fn remote(text: &str) -> Result<String, String> {
    let usable = match local(text) {
        Ok(address) => !address.ip().is_unspecified(),
        Err(_) => text.rsplit_once(':').is_some_and(|(host, port)| {
            DnsName::try_from(host).is_ok() && port.parse::<u16>().is_ok_and(|port| port != 0)
        }),
    };
    usable.then(|| text.to_owned()).ok_or_else(|| {
        format!(
            "{} is not a host and a port that others can reach, such as keys.example.net:7700",
            quote(text)
        )
    })
}

/// The interface's first address of one IP version, link-local IPv6 apart.
pub fn of_interface(interface: &Interface, ipv6: bool) -> Option<IpAddr> {
    interface
        .addresses
        .iter()
        .copied()
        .find(|address| match address {
            IpAddr::V4(_) => !ipv6,
            IpAddr::V6(address) => ipv6 && !address.is_unicast_link_local(),
        })
}
