//! What a gateway does with credentials: issuing, exchanging and listing them.

mod exchange;
mod issue;
mod list;

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use rekey_cluster::{Cluster, ClusterError};
use rekey_engine::{Engine, EngineError, Identity};
use rekey_serve::Addresses;
use rekey_store::{SharedStore, StoreError};
use rekey_wire::MemberName;
use tokio::runtime::Handle;

pub use self::exchange::Exchange;
use self::exchange::RecentExchanges;
pub use self::issue::{Batch, Order};
pub use self::list::{Cursor, Filter, date};
use crate::pki::{Holder, Pki, Purpose, Terms, unix_ms};
use crate::records::{Change, Records};

/// How long a record outlasts its credential or invitation.
const KEPT_AFTER_EXPIRY: Duration = Duration::from_secs(90 * 86_400);
const PRUNE_ABOUT_EVERY: Duration = Duration::from_secs(86_400);

pub struct Credentials {
    engine: Engine,
    cluster: Option<Cluster>,
    records: Records,
    recent: Mutex<RecentExchanges>,
}

impl Credentials {
    pub fn start(
        engine: Engine,
        cluster: Option<Cluster>,
        store: Arc<dyn SharedStore>,
        runtime: &Handle,
    ) -> Self {
        let records = Records::start(store, runtime);
        runtime.spawn(prune(records.clone()));
        Self {
            engine,
            cluster,
            records,
            recent: Mutex::default(),
        }
    }

    /// Comes before a certificate is honoured. One that states a time of issue ahead of the clock
    /// goes on record, so that a revocation reaches it.
    pub async fn note(&self, holder: &Holder) -> Result<(), EngineError> {
        // An invitation is on record from its issue, and must not come back once it has gone.
        let is_invitation = matches!(holder.purpose, Some(Purpose::Invitation(_)));
        let Some(issued_ms) = holder.postdated_ms.filter(|_| !is_invitation) else {
            return Ok(());
        };
        let terms = Terms {
            who: Identity {
                name: holder.identity.name.clone(),
                issued_ms,
            },
            purpose: holder.purpose.clone().unwrap_or(Purpose::Member(None)),
            record: holder.record,
            expires: holder.expires,
        };
        if self.may_record().await? {
            let _ = self.records.change([Change::Note(terms)]).await?;
        }
        Ok(())
    }

    /// The time up to which a revocation must reach to void every credential of the name: now, or
    /// later if a clock that was ahead of this one stamped some.
    pub async fn latest_issue_ms(&self, name: &MemberName) -> Result<u64, EngineError> {
        let name = name.clone();
        let records = match self.records.read(move |all| all.of(name.as_str())).await {
            // A damaged record must not shield a name.
            Err(damage @ StoreError::Damaged(_)) => {
                tracing::warn!(%damage, "revoking by the clock alone");
                Vec::new()
            }
            read => read?,
        };
        let stamps = records.iter().map(|record| record.issued_ms);
        Ok(stamps.fold(unix_ms(SystemTime::now()), u64::max))
    }

    /// In a cluster, it also makes sure that this gateway knows of every revocation.
    async fn addresses(&self, pki: &Pki) -> Result<Addresses, EngineError> {
        match &self.cluster {
            Some(cluster) => cluster.addresses().await,
            None => Ok(pki.addresses.clone()),
        }
    }

    /// Nothing goes on record while a cluster may have a gateway of the first release.
    async fn require_records(&self) -> Result<(), ClusterError> {
        match &self.cluster {
            Some(cluster) => cluster.require_current_format().await,
            None => Ok(()),
        }
    }

    async fn may_record(&self) -> Result<bool, StoreError> {
        match self.require_records().await {
            Err(ClusterError::Store(cause)) => Err(cause),
            allowed => Ok(allowed.is_ok()),
        }
    }
}

async fn prune(records: Records) {
    loop {
        tokio::time::sleep(PRUNE_ABOUT_EVERY.mul_f64(rand::random_range(0.1..2.0))).await;
        let before = SystemTime::now() - KEPT_AFTER_EXPIRY;
        if let Err(cause) = records.prune(unix_ms(before)).await {
            tracing::warn!(%cause, "cannot remove the records of expired credentials");
        }
    }
}
