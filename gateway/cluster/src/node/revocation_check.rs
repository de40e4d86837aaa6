//! Keeps the stored revocations whole. Each is encrypted by itself, so whoever can write to etcd
//! could otherwise delete one, or set their counter back.
//!
//! They are numbered without gaps, and the counter and every group say how many there must be. A
//! running gateway writes back what has gone. One that misses a revocation says so, and neither
//! joins, takes a group nor lets an admin in from afar.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use rekey_engine::{EngineError, Revocation};
use rekey_store::{GATEWAY, StoreError};

use crate::etcd::messages::{Compare, Op, RangeRequest};
use crate::lock::locked;
use crate::node::Node;
use crate::node::revocations::learn;
use crate::storage::layout::{Area, Control, decode, encode};

/// Learns of every revocation, and makes sure that etcd has all that this gateway knows. Returns
/// the number of the last.
pub async fn verify(node: &Node) -> Result<u64, EngineError> {
    let verified = learn_and_repair(node).await;
    let damage = match &verified {
        Ok(_) => None,
        Err(EngineError::Store(damage @ StoreError::Damaged(_))) => Some(damage.clone()),
        Err(_) => return verified,
    };
    let before = std::mem::replace(&mut *locked(&node.revocation_damage), damage.clone());
    if let Some(damage) = damage.filter(|damage| Some(damage) != before.as_ref()) {
        tracing::error!("{damage}");
    }
    verified
}

async fn learn_and_repair(node: &Node) -> Result<u64, EngineError> {
    learn(node).await?;
    let Some(last) = node.engine.revocations().await?.last().cloned() else {
        return Ok(0);
    };
    let (etcd, layout, number) = (&node.storage.etcd, &node.storage.layout, last.number);
    let stored = node
        .storage
        .read(move |view| Revocation::read(view, number));
    if stored.await?.is_some_and(|stored| stored != last) {
        return Err(StoreError::Damaged(format!(
            "revocation {number} of {} has been replaced in etcd by another; restart this gateway, and revoke that name again",
            rekey_text::quote(last.name.as_str())
        ))
        .into());
    }
    let rows = layout.span(
        Area::Rows,
        GATEWAY,
        Revocation::key(1),
        Revocation::key(number),
    );
    let counting = RangeRequest::span(rows.clone(), 1);
    if (etcd.range(&counting).await.map_err(StoreError::from)?.count as u64) < number {
        let (stored, _) = etcd.list(rows).await.map_err(StoreError::from)?;
        let stored: HashSet<_> = stored.into_iter().map(|row| row.key).collect();
        let known = node.engine.revocations().await?;
        for revocation in known.after(0) {
            let row = layout.row(GATEWAY, Revocation::key(revocation.number));
            if revocation.number <= number && !stored.contains(&row) {
                let ops = node.storage.plan(revocation.write())?.last;
                let what = format!("revocation {} had gone from etcd", revocation.number);
                repair(node, Compare::absent(row), ops, &what).await?;
            }
        }
    }
    let key = layout.key(Control::Revocations);
    let counter = etcd.get(key.clone()).await.map_err(StoreError::from)?;
    if counter.as_ref().and_then(|entry| decode(entry).ok()) < Some(number) {
        let written_at = counter.map_or(0, |entry| entry.mod_revision);
        let unchanged = Compare::written_at(key.clone(), written_at);
        let what = "the revocations' counter had been set back in etcd";
        repair(node, unchanged, vec![Op::put(key, encode(&number))], what).await?;
    }
    Ok(number)
}

/// It never writes to a prefix that has been wiped, or that another cluster has taken.
async fn repair(node: &Node, needed: Compare, ops: Vec<Op>, what: &str) -> Result<(), StoreError> {
    let (etcd, layout) = (&node.storage.etcd, &node.storage.layout);
    let live = layout.key(Control::Live(node.name.clone()));
    let lease = node.owned.last_lease().map(|(id, _)| id);
    let own = etcd.get(live.clone()).await?;
    let own =
        own.filter(|own| Some(own.lease) == lease && !node.rolled_back.load(Ordering::Acquire));
    let own = own.ok_or_else(|| StoreError::Unavailable("this gateway has no lease".into()))?;
    let still_live = Compare::created_at(live, own.create_revision);
    if etcd.txn(vec![needed, still_live], ops).await? {
        node.storage.metrics.revocations_repaired.inc();
        tracing::error!("{what}, and has been written back; find out who else writes to etcd");
    }
    Ok(())
}
