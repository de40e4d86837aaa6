//! Telling an admin which credentials there are, and what has become of each.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rekey_admin::{CredentialKind, CredentialRecord, CredentialState};
use rekey_engine::{EngineError, Revocations};
use rekey_store::{GATEWAY, Key, Place, StoreError};
use rekey_wire::MemberName;

use super::Credentials;
use crate::pki::unix_ms;
use crate::records::{Reader, Record, Role};

/// A page looks at no more than this many records or revocations, however few of them match.
const RECORDS_PER_PAGE: usize = 50_000;
const REVOCATIONS_PER_PAGE: usize = 1000;

#[derive(Clone, Default)]
pub struct Filter {
    pub name: Option<MemberName>,
    pub state: Option<CredentialState>,
    /// Keeps to those that are valid now, and will not be after this long unless renewed.
    pub expiring_within: Option<Duration>,
}

/// Where a page begins. After the records come the revoked names that have none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cursor {
    Record(Key),
    AfterRevocation(u64),
    /// Among those of one name.
    Place(usize),
}

/// What a record's state depends on.
struct Moment {
    now_ms: u64,
    revocations: Arc<Revocations>,
}

impl Credentials {
    /// Oldest first. A name that is revoked and has none on record gets one of kind `unrecorded`.
    pub async fn of(&self, name: &MemberName) -> Result<Vec<CredentialRecord>, EngineError> {
        let (moment, name) = (self.moment().await?, name.clone());
        let found = self.records.read(move |reader| {
            let records = reader.of(name.as_str())?;
            Ok(match records.is_empty() {
                true => moment.unrecorded(&name).into_iter().collect(),
                false => Vec::from_iter(records.into_iter().map(|record| moment.describe(record))),
            })
        });
        Ok(found.await?)
    }

    /// Up to `limit` of them, in no useful order, and where the next page begins. With a limit, a
    /// page may be short or empty before the end.
    pub async fn list(
        &self,
        filter: Filter,
        mut next: Option<Cursor>,
        limit: Option<usize>,
    ) -> Result<(Vec<CredentialRecord>, Option<Cursor>), EngineError> {
        let (mut found, most) = (Vec::new(), limit.unwrap_or(usize::MAX));
        if let Some(name) = &filter.name {
            let first = if let Some(Cursor::Place(first)) = next {
                first
            } else {
                0
            };
            let all = self.of(name).await?.into_iter().enumerate().skip(first);
            let mut kept = all.filter(|(_, record)| filter.keeps(record));
            found.extend(kept.by_ref().take(most).map(|(_, record)| record));
            return Ok((found, kept.next().map(|(place, _)| Cursor::Place(place))));
        }
        loop {
            let (page, rest) = self.page(filter.clone(), next, most).await?;
            found.extend(page);
            next = rest;
            if limit.is_some() || next.is_none() {
                return Ok((found, next));
            }
        }
    }

    async fn page(
        &self,
        filter: Filter,
        from: Option<Cursor>,
        limit: usize,
    ) -> Result<(Vec<CredentialRecord>, Option<Cursor>), EngineError> {
        let moment = self.moment().await?;
        let page = self.records.read(move |reader| {
            let (mut found, mut next) = (Vec::new(), from.or(Some(Cursor::Record(Key::MIN))));
            if let Some(Cursor::Record(first)) = next {
                let mut seen = 0;
                let rest = reader.walk(first, |_, record| {
                    let listed = moment.describe(record);
                    found.extend(filter.keeps(&listed).then_some(listed));
                    seen += 1;
                    found.len() < limit && seen < RECORDS_PER_PAGE
                })?;
                let wants_revoked = filter.expiring_within.is_none()
                    && filter.state.is_none_or(|is| is == CredentialState::Revoked);
                let revocations = wants_revoked.then_some(Cursor::AfterRevocation(0));
                next = rest.map(Cursor::Record).or(revocations);
            }
            if let Some(Cursor::AfterRevocation(number)) = next {
                next = moment.list_unrecorded(reader, number, limit, &mut found)?;
            }
            Ok((found, next.filter(|next| !matches!(next, Cursor::Place(_)))))
        });
        Ok(page.await?)
    }

    async fn moment(&self) -> Result<Moment, EngineError> {
        if let Some(cluster) = &self.cluster {
            cluster.require_lease().await?;
        }
        Ok(Moment {
            revocations: self.engine.revocations().await?,
            now_ms: unix_ms(SystemTime::now()),
        })
    }
}

impl Filter {
    fn keeps(&self, record: &CredentialRecord) -> bool {
        let expires_within = |time: Duration| {
            let left = record.expires_in_seconds.map(Duration::from_secs);
            left.is_some_and(|left| left < time)
        };
        self.state.is_none_or(|state| state == record.state)
            && self.expiring_within.is_none_or(expires_within)
    }
}

impl Moment {
    fn describe(&self, record: Record) -> CredentialRecord {
        let name = MemberName::new(&record.name).ok();
        let until_ms = name.and_then(|name| self.revocations.until_ms(&name));
        let revoked_ms = until_ms.filter(|&until_ms| record.issued_ms <= until_ms);
        let left_ms = record.expires_ms.checked_sub(self.now_ms);
        let mut listed = CredentialRecord::default();
        listed.state = match (revoked_ms, left_ms) {
            (Some(_), _) => CredentialState::Revoked,
            (None, None) => CredentialState::Expired,
            (None, Some(left_ms)) => {
                listed.expires_in_seconds = Some(left_ms / 1000);
                CredentialState::Valid
            }
        };
        listed.kind = match record.role {
            Role::Member => CredentialKind::Member,
            Role::Admin => CredentialKind::Admin,
            Role::Invitation => CredentialKind::Invitation,
        };
        (listed.issued, listed.expires) = (date(record.issued_ms), date(record.expires_ms));
        listed.renewed = record.renewed_ms.and_then(date);
        listed.revoked = revoked_ms.and_then(date);
        (listed.name, listed.renewable) = (record.name, record.renewable);
        (listed.groups, listed.read_only) = (record.groups, record.read_only);
        listed
    }

    fn unrecorded(&self, name: &MemberName) -> Option<CredentialRecord> {
        let mut listed = CredentialRecord::default();
        listed.revoked = date(self.revocations.until_ms(name)?);
        listed.name = name.to_string();
        (listed.kind, listed.state) = (CredentialKind::Unrecorded, CredentialState::Revoked);
        Some(listed)
    }

    fn list_unrecorded(
        &self,
        reader: &Reader,
        after: u64,
        limit: usize,
        found: &mut Vec<CredentialRecord>,
    ) -> Result<Option<Cursor>, StoreError> {
        for (seen, revocation) in self.revocations.after(after).iter().enumerate() {
            if found.len() >= limit || seen == REVOCATIONS_PER_PAGE {
                return Ok(Some(Cursor::AfterRevocation(revocation.number - 1)));
            }
            if self.revocations.is_latest(revocation)
                && reader.of(revocation.name.as_str())?.is_empty()
            {
                found.extend(self.unrecorded(&revocation.name));
            }
        }
        Ok(None)
    }
}

/// RFC 3339 has no later year than 9999.
pub fn date(unix_ms: u64) -> Option<String> {
    let seconds = Some(unix_ms / 1000).filter(|&seconds| seconds < 253_402_300_800)?;
    let time = UNIX_EPOCH + Duration::from_secs(seconds);
    Some(humantime::format_rfc3339_seconds(time).to_string())
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Record(key) => f.write_str(&hex::encode(&key.to_place(GATEWAY)[8..])),
            Self::AfterRevocation(number) => write!(f, "r{number}"),
            Self::Place(place) => write!(f, "p{place}"),
        }
    }
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if let Some(number) = text.strip_prefix('r') {
            return number.parse().map(Self::AfterRevocation).map_err(drop);
        }
        if let Some(place) = text.strip_prefix('p') {
            return place.parse().map(Self::Place).map_err(drop);
        }
        let mut place = Place::default();
        hex::decode_to_slice(text, &mut place[8..]).map_err(drop)?;
        Ok(Self::Record(Key::from_place(&place).1))
    }
}
