//! The addresses at which others reach a gateway.

/// The gateway's addresses as credentials give them.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Addresses {
    pub members: Vec<String>,
    pub admins: Vec<String>,
}

/// The host of a `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host(remote: &str) -> &str {
    let host = remote.rsplit_once(':').map_or(remote, |(host, _)| host);
    host.trim_matches(['[', ']'])
}
