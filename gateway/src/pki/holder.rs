//! What a client certificate says about its holder: name, role and time of issue.
//!
//! The role is a URI among the subject's alternative names. No authority puts such a URI into an
//! ordinary certificate, whereas any field of the subject might match by chance.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rekey_admin::Role;
use rekey_engine::Identity;
use rekey_wire::MemberName;
use x509_parser::prelude::{GeneralName, X509Certificate};

/// Followed by Unix milliseconds. A certificate's own dates have whole seconds, which is too coarse
/// to tell a credential issued just before a revocation from one issued just after.
pub const ISSUED_URI: &str = "urn:rekeyd:issued:";

#[derive(Clone, Debug)]
pub struct Holder {
    pub identity: Identity,
    /// `None` for a certificate that states no role.
    pub role: Option<Role>,
    pub expires: SystemTime,
}

impl Holder {
    /// Reads a certificate that TLS has verified.
    pub fn of(der: &[u8]) -> Result<Self, String> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der)
            .map_err(|_| "the certificate cannot be read")?;
        let uris = uris(&certificate);
        let states = |role: Role| uris.contains(&role_uri(role).as_str());
        let role = match (states(Role::Member), states(Role::Admin)) {
            (true, true) => return Err("the certificate states both roles".to_owned()),
            (true, false) => Some(Role::Member),
            (false, true) => Some(Role::Admin),
            (false, false) => None,
        };
        let validity = certificate.validity();
        let seconds =
            |time: x509_parser::time::ASN1Time| u64::try_from(time.timestamp()).unwrap_or(0);
        let valid_from_ms = seconds(validity.not_before) * 1000;
        let stamp = uris
            .iter()
            .find_map(|uri| uri.strip_prefix(ISSUED_URI)?.parse::<u64>().ok());
        let issued_ms = stamp.unwrap_or(valid_from_ms);
        Ok(Self {
            identity: Identity {
                name: common_name(&certificate)?,
                issued_ms,
            },
            role,
            expires: UNIX_EPOCH + Duration::from_secs(seconds(validity.not_after)),
        })
    }
}

pub fn role_uri(role: Role) -> String {
    format!("urn:rekeyd:{}", role.name())
}

pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

fn uris<'a>(certificate: &'a X509Certificate<'_>) -> Vec<&'a str> {
    let names = certificate.subject_alternative_name().ok().flatten();
    let names = names
        .into_iter()
        .flat_map(|extension| &extension.value.general_names);
    names
        .filter_map(|name| {
            if let GeneralName::URI(uri) = name {
                Some(*uri)
            } else {
                None
            }
        })
        .collect()
}

fn common_name(certificate: &X509Certificate<'_>) -> Result<MemberName, String> {
    let mut names = certificate.subject().iter_common_name();
    let (Some(name), None) = (names.next(), names.next()) else {
        return Err("the certificate must have exactly one common name".to_owned());
    };
    let name = name
        .as_str()
        .map_err(|_| "the certificate's common name is not UTF-8")?;
    MemberName::new(name)
        .map_err(|cause| format!("the certificate's common name is unusable: {cause}"))
}
