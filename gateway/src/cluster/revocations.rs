//! Revocations in a cluster. Any gateway writes one, under the next number, and all learn of it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use rekey_wire::{GroupId, MemberName};

use super::calls::{Answer, Call};
use super::etcd::messages::{Compare, Op};
use super::layout::{Control, decode, encode};
use super::router::Retry;
use super::tenure::Stage;
use super::{Cluster, Node, locked};
use crate::engine::EngineError;
use crate::pki::unix_ms;
use crate::state::Revocation;
use crate::store::StoreError;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);

/// Gives the engine every revocation that has been committed. The engine takes its calls in order,
/// so any later one meets them, though groups may not have evicted the names yet.
pub async fn learn(node: &Node) -> Result<(), StoreError> {
    let known = node.learnt.load(Ordering::Acquire);
    let new = node
        .storage
        .read(move |view| Revocation::read_after(view, known))
        .await?;
    if let Some(last) = new.last().map(|last| last.number) {
        if let Some(Err(EngineError::Busy)) = node.engine.learn_revocations(new).try_take() {
            return Err(StoreError::Unavailable(
                "the engine is too busy to take in revocations".into(),
            ));
        }
        node.learnt.fetch_max(last, Ordering::Release);
    }
    Ok(())
}

/// Learns of revocations as the directory shows them, for ever. So one whose writer died takes
/// effect all the same.
pub async fn follow(node: Arc<Node>) {
    let mut changed = node.changed.subscribe();
    loop {
        let stored = locked(&node.directory).revocations;
        if stored <= node.learnt.load(Ordering::Acquire) {
            let _ = changed.changed().await;
        } else if learn(&node).await.is_err() || stored > node.learnt.load(Ordering::Acquire) {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

/// The groups of this gateway that have applied every revocation so far.
pub async fn apply(node: &Node) -> Result<Vec<u64>, EngineError> {
    learn(node).await?;
    let mut tenures = node.holdings.all();
    tenures.retain(|tenure| tenure.stage() == Stage::Serving);
    node.engine.learn_revocations(Vec::new()).await?;
    tenures.retain(|tenure| tenure.stage() == Stage::Serving);
    Ok(tenures.iter().map(|tenure| tenure.id.0).collect())
}

impl Cluster {
    /// Answers once every gateway refuses the name's credentials and every group has evicted it.
    pub async fn revoke(&self, name: MemberName) -> Result<(), EngineError> {
        let mut retry = Retry::new(&self.0);
        retry.lease().await?;
        record(&self.0, name).await?;
        self.see_applied(retry).await.map_err(|cause| {
            StoreError::Unavailable(format!("the revocation is recorded, but is not yet known to be in force everywhere: {cause}")).into()
        })
    }

    async fn see_applied(&self, mut retry: Retry<'_>) -> Result<(), EngineError> {
        // Gateways and groups that come later learn of it before they serve.
        let (mut gateways, groups) = self.roll().await?;
        let mut groups: HashSet<GroupId> = groups.into_values().collect();
        loop {
            let mut trouble = "some groups have no owner".to_owned();
            for (gateway, answer) in self.ask_all(Call::ApplyRevocations).await {
                match answer {
                    Ok(Answer::Applying(ids)) => {
                        gateways.remove(&gateway);
                        ids.into_iter()
                            .for_each(|id| _ = groups.remove(&GroupId(id)));
                    }
                    Ok(_) => {}
                    Err(cause) => trouble = format!("gateway \"{gateway}\": {cause}"),
                }
            }
            if !(gateways.is_empty() && groups.is_empty()) {
                let (live, listed) = self.roll().await?;
                gateways.retain(|gateway| live.contains(gateway));
                groups = listed
                    .into_values()
                    .filter(|id| groups.contains(id))
                    .collect();
            }
            if gateways.is_empty() && groups.is_empty() {
                return Ok(());
            }
            retry.again(trouble).await?;
        }
    }
}

async fn record(node: &Node, name: MemberName) -> Result<(), StoreError> {
    let (storage, until_ms) = (&node.storage, unix_ms(SystemTime::now()));
    let counter = storage.layout.key(Control::Revocations);
    loop {
        let last = storage.etcd.get(counter.clone()).await?;
        let number = last.as_ref().map(decode::<u64>).transpose()?.unwrap_or(0) + 1;
        let revocation = Revocation {
            number,
            name: name.clone(),
            until_ms,
        };
        let mut ops = storage.plan(revocation.write())?.last;
        ops.push(Op::put(counter.clone(), encode(&number)));
        let unchanged =
            Compare::written_at(counter.clone(), last.map_or(0, |last| last.mod_revision));
        // The number may have been taken by an attempt of our own that got no answer.
        if storage.etcd.txn(vec![unchanged], ops).await?
            || storage
                .read(move |view| Revocation::read_after(view, number - 1))
                .await?
                .contains(&revocation)
        {
            return Ok(());
        }
    }
}
