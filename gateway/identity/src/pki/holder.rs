//! What a verified client certificate means: who holds it, what for, and since when.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rekey_admin::MAX_LIFETIME;
use rekey_engine::Identity;
use rekey_wire::{Claims, GroupName};

use super::CLOCK_SKEW;

/// How far ahead of the clock a time of issue is taken at its word.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);

/// What a certificate is good for. None includes another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// With the lifetime of each renewal, if it may be renewed.
    Member(Option<Duration>),
    Admin(Scope),
    /// To be exchanged for a member's credential of this lifetime.
    Invitation(Duration),
}

/// The limits of an admin. The default has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// `None` for all groups.
    pub groups: Option<BTreeSet<GroupName>>,
    pub read_only: bool,
}

#[derive(Clone, Debug)]
pub struct Holder {
    pub identity: Identity,
    /// `None` for a certificate that states no role.
    pub purpose: Option<Purpose>,
    pub expires: SystemTime,
    /// Tells it from the name's other credentials. Renewals keep it.
    pub(crate) record: u32,
    /// Its stated time of issue, if that is still to come.
    pub(crate) postdated_ms: Option<u64>,
}

impl Holder {
    /// Reads a certificate that TLS has verified.
    pub fn of(der: &[u8]) -> Result<Self, String> {
        let claims = Claims::of(der).ok_or("the certificate cannot be read")?;
        let now_ms = unix_ms(SystemTime::now());
        let (issued_ms, postdated_ms) = time_of_issue(
            claims.number(Claims::ISSUED),
            unix_ms(claims.valid_from)..=unix_ms(claims.expires) + 999,
            now_ms,
        )?;
        let record = claims.number(Claims::RECORD).or(postdated_ms);
        Ok(Self {
            record: record.unwrap_or(issued_ms) as u32,
            postdated_ms,
            purpose: Purpose::of(&claims)?,
            expires: claims.expires,
            identity: Identity {
                name: claims.name?,
                issued_ms,
            },
        })
    }
}

/// The time that revocations are compared with, and the stated one if that is still to come.
///
/// Whatever works when its name is revoked must stay void. A stated time that cannot come while
/// the certificate is in use is ignored. One within the skew that clocks are allowed is reported,
/// to be put on record. Between the two, the certificate is not valid yet.
fn time_of_issue(
    stated_ms: Option<u64>,
    valid_ms: std::ops::RangeInclusive<u64>,
    now_ms: u64,
) -> Result<(u64, Option<u64>), String> {
    let Some(stated_ms) = stated_ms.filter(|stated_ms| stated_ms <= valid_ms.end()) else {
        return Ok((*valid_ms.start(), None));
    };
    match Duration::from_millis(stated_ms.saturating_sub(now_ms)) {
        Duration::ZERO => Ok((stated_ms, None)),
        ahead if ahead <= CLOCK_TOLERANCE => Ok((stated_ms, Some(stated_ms))),
        ahead if ahead <= CLOCK_SKEW => Ok((*valid_ms.start(), Some(stated_ms))),
        ahead if ahead > MAX_LIFETIME => Ok((*valid_ms.start(), None)),
        _ => Err("the certificate's time of issue is more than a day ahead of this gateway's clock, so it could not be revoked".to_owned()),
    }
}

impl Purpose {
    /// What a certificate states for it, each after [`Claims::PREFIX`].
    pub(super) fn statements(&self) -> Vec<String> {
        let renewable =
            |lifetime: &Duration| format!("{}{}", Claims::RENEWABLE, lifetime.as_secs());
        let (role, more): (_, Vec<_>) = match self {
            Self::Member(lifetime) => (Claims::MEMBER, lifetime.iter().map(renewable).collect()),
            Self::Invitation(lifetime) => (Claims::INVITATION, vec![renewable(lifetime)]),
            Self::Admin(scope) if scope.is_full() => (Claims::ADMIN, Vec::new()),
            Self::Admin(scope) => {
                let groups = scope.groups.iter().flatten();
                let groups = groups.map(|group| format!("{}{group}", Claims::GROUP));
                let read_only = scope.read_only.then(|| Claims::READ_ONLY.to_owned());
                (Claims::SCOPED_ADMIN, groups.chain(read_only).collect())
            }
        };
        [role.to_owned()].into_iter().chain(more).collect()
    }

    fn of(claims: &Claims) -> Result<Option<Self>, String> {
        let roles = [
            Claims::MEMBER,
            Claims::ADMIN,
            Claims::SCOPED_ADMIN,
            Claims::INVITATION,
        ];
        let mut roles = roles.into_iter().filter(|role| claims.states(role));
        let role = match (roles.next(), roles.next()) {
            (None, _) => return Ok(None),
            (Some(role), None) => role,
            (Some(_), Some(_)) => return Err("the certificate states both roles".to_owned()),
        };
        let lifetime = claims.renewal_lifetime().map(|time| time.min(MAX_LIFETIME));
        Ok(Some(match role {
            Claims::MEMBER => Self::Member(lifetime),
            Claims::INVITATION => {
                Self::Invitation(lifetime.ok_or("the invitation states no lifetime")?)
            }
            // Limits hold beside either of the admins' roles.
            _ => match Scope::of(claims)? {
                scope if scope.is_full() && role == Claims::SCOPED_ADMIN => {
                    return Err("the scoped admin's certificate states no scope".to_owned());
                }
                scope => Self::Admin(scope),
            },
        }))
    }
}

impl Scope {
    pub fn is_full(&self) -> bool {
        self.groups.is_none() && !self.read_only
    }

    pub fn includes(&self, group: &str) -> bool {
        let lists = |groups: &BTreeSet<GroupName>| groups.iter().any(|own| own.as_str() == group);
        self.groups.as_ref().is_none_or(lists)
    }

    fn of(claims: &Claims) -> Result<Self, String> {
        let groups: Result<BTreeSet<_>, _> =
            claims.values(Claims::GROUP).map(GroupName::new).collect();
        let groups = groups.map_err(|cause| format!("a group in the certificate: {cause}"))?;
        Ok(Self {
            groups: (!groups.is_empty()).then_some(groups),
            read_only: claims.states(Claims::READ_ONLY),
        })
    }
}

pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const DAY_MS: u64 = 86_400_000;

    proptest! {
        /// A revocation reaches to the clock, or to a time of issue that is on record.
        #[test]
        fn what_works_at_a_revocation_is_void_for_thirty_years(
            stated_ms in prop_oneof![0..4 * DAY_MS, 0..20_000 * DAY_MS, any::<u64>()],
            expires_ms in 2 * DAY_MS..100_000 * DAY_MS,
            now_ms in DAY_MS..2 * DAY_MS,
            later_ms in prop_oneof![0..3 * DAY_MS, 0..10_948 * DAY_MS],
        ) {
            let at = |now_ms| time_of_issue(Some(stated_ms), DAY_MS..=expires_ms, now_ms);
            if let (Ok((_, postdated_ms)), Ok((issued_ms, _))) = (at(now_ms), at(now_ms + later_ms)) {
                prop_assert!(issued_ms <= postdated_ms.unwrap_or(now_ms));
            }
        }
    }
}
