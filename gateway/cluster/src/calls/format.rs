//! Raising the cluster's stored format, which is done when something first needs the new one.
//!
//! Until then a gateway of the earlier release can still join, so an upgrade can be taken back.

use std::collections::BTreeMap;

use rekey_store::{FORMAT, StoreError};

use super::retry::Retry;
use super::{Cluster, ClusterError};
use crate::etcd::messages::{Compare, Op};
use crate::storage::layout::{Control, Identity, Presence, decode, encode, unreadable};

impl Cluster {
    /// Ask before anything is written that format 1 does not have. It succeeds once every gateway
    /// that the cluster knows reads the current format, and from then on no other is let in.
    pub async fn require_current_format(&self) -> Result<(), ClusterError> {
        let mut retry = Retry::new(&self.0);
        while !self.raise_format().await? {
            retry.again("the cluster keeps changing".into()).await?;
        }
        Ok(())
    }

    /// False if a gateway joined meanwhile.
    async fn raise_format(&self) -> Result<bool, ClusterError> {
        let (etcd, layout) = (&self.0.storage.etcd, &self.0.storage.layout);
        let key = layout.key(Control::Identity);
        let stored = etcd.get(key.clone()).await.map_err(StoreError::from)?;
        let stored = stored.ok_or_else(|| unreadable(&key))?;
        let mut identity: Identity = decode(&stored)?;
        if identity.store_format >= FORMAT {
            return Ok(true);
        }
        let (live, revision) = etcd.list(layout.live()).await.map_err(StoreError::from)?;
        let (known, _) = etcd.list(layout.known()).await.map_err(StoreError::from)?;
        let mut formats = BTreeMap::new();
        for entry in known.iter().chain(&live) {
            match layout.parse(&entry.key) {
                Some(Control::Known(name)) => formats.insert(name, None),
                Some(Control::Live(name)) => {
                    formats.insert(name, Some(decode::<Presence>(entry)?.reads_format))
                }
                _ => None,
            };
        }
        match formats.into_iter().find(|(_, reads)| *reads < Some(FORMAT)) {
            Some((name, Some(_))) => return Err(ClusterError::OlderGateway(name)),
            Some((name, None)) => return Err(ClusterError::UnknownRelease(name)),
            None => identity.store_format = FORMAT,
        }
        // A gateway joins on condition that the identity is the one that it has read.
        let unchanged = vec![
            Compare::written_at(key.clone(), stored.mod_revision),
            Compare::none_created_after(layout.live(), revision),
        ];
        let raised = etcd.txn(unchanged, vec![Op::put(key, encode(&identity))]);
        let raised = raised.await.map_err(StoreError::from)?;
        if raised {
            tracing::info!(
                format = FORMAT,
                "the cluster's stored format has been raised"
            );
        }
        Ok(raised)
    }
}
