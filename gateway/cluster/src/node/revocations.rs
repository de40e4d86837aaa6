//! Gives this gateway's engine the revocations that any gateway has written.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rekey_engine::EngineError;
use rekey_engine::Revocation;
use rekey_store::StoreError;

use crate::lock::locked;
use crate::node::Node;
use crate::node::ownership::Stage;
use crate::storage::layout::Control;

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
    // Another gateway wrote the revocation, so a stale read would not show as one.
    let counter = node.storage.layout.key(Control::Revocations);
    node.storage
        .etcd
        .get_through_log(counter)
        .await
        .map_err(StoreError::from)?;
    learn(node).await?;
    let mut ownerships = node.owned.all();
    ownerships.retain(|ownership| ownership.stage() == Stage::Serving);
    node.engine.learn_revocations(Vec::new()).await?;
    ownerships.retain(|ownership| ownership.stage() == Stage::Serving);
    Ok(ownerships.iter().map(|ownership| ownership.id.0).collect())
}
