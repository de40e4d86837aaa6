//! Certifying a device's own key, in exchange for its invitation or its renewable credential.

use std::collections::HashMap;
use std::sync::PoisonError;
use std::time::{Duration, Instant, SystemTime};

use rekey_engine::{EngineError, Identity};
use rekey_wire::MemberName;
use rekey_wire::exchange::{Denial, Grant};
use tokio::time::timeout;

use super::Credentials;
use crate::pki::{Ed25519Key, Holder, Pki, Purpose, Terms, unix_ms};
use crate::records::Change;

const WINDOW: Duration = Duration::from_secs(10);
/// Of one name. Each of a host's processes may renew for itself.
const EXCHANGES_PER_WINDOW: u32 = 32;
/// A renewal does not wait longer than this for its record.
const RECORD_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exchange {
    Accept,
    Renew,
}

/// Each entry took a handshake within one window, which bounds their number.
#[derive(Default)]
pub struct RecentExchanges {
    since: Option<Instant>,
    counts: HashMap<MemberName, u32>,
}

impl Credentials {
    /// The new credential keeps the time of issue of the one shown, so a revocation that voids
    /// either voids both, however the two race. Also gives its expiry.
    pub async fn exchange(
        &self,
        pki: &Pki,
        exchange: Exchange,
        holder: &Holder,
        key: [u8; 32],
    ) -> Result<(Grant, SystemTime), Denial> {
        let lifetime = match (exchange, &holder.purpose) {
            (Exchange::Accept, Some(Purpose::Invitation(lifetime)))
            | (Exchange::Renew, Some(Purpose::Member(Some(lifetime)))) => *lifetime,
            (Exchange::Accept, _) => return Err(Denial::NotAnInvitation),
            (Exchange::Renew, _) => return Err(Denial::NotRenewable),
        };
        if !self.allows(&holder.identity.name) {
            return Err(Denial::Busy);
        }
        let addresses = self.addresses(pki).await.map_err(denial)?;
        self.note(holder).await.map_err(denial)?;
        let is_revoked = self.engine.is_revoked(holder.identity.clone()).await;
        if is_revoked.map_err(denial)? {
            return Err(Denial::Revoked);
        }
        if exchange == Exchange::Renew && pki.ends_by(holder.expires) {
            return Err(Denial::CannotIssue);
        }
        let terms = Terms {
            who: Identity {
                name: holder.identity.name.clone(),
                issued_ms: holder.postdated_ms.unwrap_or(holder.identity.issued_ms),
            },
            purpose: Purpose::Member(Some(lifetime)),
            record: holder.record,
            expires: pki.expiry_after(lifetime).or(Err(Denial::CannotIssue))?,
        };
        let (certificate, expires) = (pki.certify(&terms, &Ed25519Key(key)), terms.expires);
        let certificate = certificate.or(Err(Denial::CannotIssue))?;
        match exchange {
            Exchange::Accept => self.use_invitation(terms, key).await?,
            Exchange::Renew => self.record_renewal(terms).await,
        }
        let grant = Grant {
            valid_for: expires
                .duration_since(SystemTime::now())
                .unwrap_or_default(),
            gateways: addresses.members,
            trust_anchor: pki.trust_anchor().to_owned(),
            certificate,
        };
        Ok((grant, expires))
    }

    async fn use_invitation(&self, terms: Terms, key: [u8; 32]) -> Result<(), Denial> {
        if !self.may_record().await.or(Err(Denial::StoreUnavailable))? {
            return Err(Denial::Unknown);
        }
        let used = self.records.change([Change::Accept(terms, key)]).await;
        used.or(Err(Denial::StoreUnavailable))?
    }

    /// A full disk must not let a fleet's credentials run out, so a failure only leaves the record behind.
    async fn record_renewal(&self, terms: Terms) {
        let change = Change::Renew(terms, unix_ms(SystemTime::now()));
        let recording = async {
            if self.may_record().await == Ok(true) {
                let _ = self.records.change([change]).await;
            }
        };
        let _ = timeout(RECORD_PATIENCE, recording).await;
    }

    fn allows(&self, name: &MemberName) -> bool {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if recent.since.is_none_or(|since| since.elapsed() > WINDOW) {
            (recent.since, recent.counts) = (Some(Instant::now()), HashMap::new());
        }
        let count = recent.counts.entry(name.clone()).or_default();
        *count += 1;
        *count <= EXCHANGES_PER_WINDOW
    }
}

fn denial(error: EngineError) -> Denial {
    match error {
        EngineError::Store(_) => Denial::StoreUnavailable,
        _ => Denial::Busy,
    }
}
