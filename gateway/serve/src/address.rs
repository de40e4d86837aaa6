//! The addresses at which others reach a gateway, and what they know it by.

/// The gateway's addresses as credentials give them.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Addresses {
    pub members: Vec<String>,
    pub admins: Vec<String>,
    /// Gateways of the first release do not tell theirs.
    #[serde(default)]
    pub trust: Trust,
}

/// What a credential must go with for its holder to enrol at a gateway.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Trust {
    pub server_name: String,
    /// The SHA-256 of each one's public key, in hexadecimal.
    pub authorities: Vec<String>,
}

impl Trust {
    pub fn is_known(&self) -> bool {
        !self.authorities.is_empty()
    }

    /// The setting that keeps the members of `gateway`, which has `theirs`, from enrolling here, and why.
    pub fn conflict(&self, theirs: &Self, gateway: &str) -> Option<(&'static str, String)> {
        if !(self.is_known() && theirs.is_known()) {
            None
        } else if !self
            .authorities
            .iter()
            .any(|ours| theirs.authorities.contains(ours))
        {
            let cause = format!(
                "it has no authority in common with gateway \"{gateway}\", so members cannot enrol at both; give all gateways the same ca.crt and ca.key"
            );
            Some(("pki.ca", cause))
        } else if !self.server_name.eq_ignore_ascii_case(&theirs.server_name) {
            let cause = format!(
                "it is {:?} here and {:?} on gateway \"{gateway}\", so members cannot enrol at both",
                self.server_name, theirs.server_name
            );
            Some(("pki.server_name", cause))
        } else {
            None
        }
    }
}

/// The host of a `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host(remote: &str) -> &str {
    let host = remote.rsplit_once(':').map_or(remote, |(host, _)| host);
    host.trim_matches(['[', ']'])
}
