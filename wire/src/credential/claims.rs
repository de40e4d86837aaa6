//! What a client certificate states: a name, its dates, and URIs among its alternative names.
//!
//! No authority puts such a URI into an ordinary certificate, whereas any field of the subject
//! might match by chance. Nothing here verifies a certificate.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use x509_parser::prelude::{ASN1Time, GeneralName, X509Certificate};

use crate::MemberName;

/// The statements of one certificate.
#[derive(Clone, Debug)]
pub struct Claims {
    /// Or why the subject names nobody.
    pub name: Result<MemberName, String>,
    pub valid_from: SystemTime,
    pub expires: SystemTime,
    /// What follows [`Self::PREFIX`] in each URI that has it.
    statements: Vec<String>,
}

impl Claims {
    pub const PREFIX: &str = "urn:rekeyd:";

    pub const MEMBER: &str = "member";
    pub const ADMIN: &str = "admin";
    /// A role of its own, so that a gateway which knows no limits takes it for no admin at all.
    pub const SCOPED_ADMIN: &str = "scoped-admin";
    pub const INVITATION: &str = "invitation";
    pub const READ_ONLY: &str = "read-only";
    /// Followed by a group's name.
    pub const GROUP: &str = "group:";
    /// Followed by Unix milliseconds. A certificate's own dates have whole seconds, which is too
    /// coarse to tell a credential issued just before a revocation from one issued just after.
    pub const ISSUED: &str = "issued:";
    /// Followed by the number that the gateway has it on record under.
    pub const RECORD: &str = "record:";
    /// Followed by the lifetime, in seconds, of each credential that is given in exchange for it.
    pub const RENEWABLE: &str = "renewable:";

    /// The subject's `UID`. Scoped admins and invitations have their name there and no common
    /// name, so that a gateway which knows neither role cannot take them for unmarked members.
    pub const USER_ID: [u64; 7] = [0, 9, 2342, 19_200_300, 100, 1, 1];

    pub fn of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let time =
            |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        let statements = statements(&certificate);
        let may_use_user_id = statements
            .iter()
            .any(|role| role == Self::SCOPED_ADMIN || role == Self::INVITATION);
        Some(Self {
            name: name(&certificate, may_use_user_id),
            valid_from: time(certificate.validity().not_before),
            expires: time(certificate.validity().not_after),
            statements,
        })
    }

    pub fn states(&self, statement: &str) -> bool {
        self.statements.iter().any(|stated| stated == statement)
    }

    /// What follows `key` in each statement that starts with it.
    pub fn values(&self, key: &'static str) -> impl Iterator<Item = &str> {
        self.statements
            .iter()
            .filter_map(move |stated| stated.strip_prefix(key))
    }

    /// The least of the numbers that follow `key`.
    pub fn number(&self, key: &'static str) -> Option<u64> {
        self.values(key).filter_map(|text| text.parse().ok()).min()
    }

    /// The lifetime of each renewal, if it can be renewed.
    pub fn renewal_lifetime(&self) -> Option<Duration> {
        let seconds = u32::try_from(self.number(Self::RENEWABLE)?).ok()?;
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// Whether both stem from one issue, through any number of renewals.
    pub fn shares_origin_with(&self, other: &Self) -> bool {
        let issued = |claims: &Self| match claims.number(Self::ISSUED) {
            Some(stated_ms) => Duration::from_millis(stated_ms),
            None => claims
                .valid_from
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        };
        self.name == other.name && issued(self) == issued(other)
    }
}

fn statements(certificate: &X509Certificate<'_>) -> Vec<String> {
    let names = certificate.subject_alternative_name().ok().flatten();
    names
        .into_iter()
        .flat_map(|extension| &extension.value.general_names)
        .filter_map(|name| match name {
            GeneralName::URI(uri) => uri.strip_prefix(Claims::PREFIX).map(str::to_owned),
            _ => None,
        })
        .collect()
}

fn name(certificate: &X509Certificate<'_>, may_use_user_id: bool) -> Result<MemberName, String> {
    let subject = certificate.subject();
    let mut names: Vec<_> = subject.iter_common_name().collect();
    if names.is_empty() && may_use_user_id {
        names.extend(subject.iter_attributes().filter(|attribute| {
            let arcs = attribute.attr_type().iter();
            arcs.is_some_and(|arcs| arcs.eq(Claims::USER_ID))
        }));
    }
    let [name] = names[..] else {
        return Err("the certificate must have exactly one common name".to_owned());
    };
    let name = name
        .as_str()
        .map_err(|_| "the certificate's common name is not UTF-8")?;
    MemberName::new(name)
        .map_err(|cause| format!("the certificate's common name is unusable: {cause}"))
}
