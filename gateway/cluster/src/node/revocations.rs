//! Gives this gateway's engine the revocations that any gateway has written.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rekey_engine::EngineError;
use rekey_engine::Revocation;
use rekey_store::StoreError;
use tokio::time::{Instant, sleep, timeout_at};

use crate::lock::locked;
use crate::node::Node;
use crate::node::ownership::Stage;
use crate::node::revocation_check::verify;
use crate::storage::layout::Control;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);
/// No watch covers the rows.
const VERIFY_EVERY: Duration = Duration::from_secs(5);

/// Gives the engine every revocation that has been committed. The engine takes its calls in order,
/// so any later one meets them, though groups may not have evicted the names yet.
pub async fn learn(node: &Node) -> Result<(), StoreError> {
    // Before the read, which must then find at least as many.
    let counted = locked(&node.directory).revocations;
    let required = counted.max(node.applied.load(Ordering::Acquire));
    let known = node.learnt.load(Ordering::Acquire);
    let new = node
        .storage
        .read(move |view| Revocation::read_after(view, known))
        .await?;
    let last = known + new.len() as u64;
    if last > known {
        if let Some(Err(EngineError::Busy)) = node.engine.learn_revocations(new).try_take() {
            return Err(StoreError::Unavailable(
                "the engine is too busy to take in revocations".into(),
            ));
        }
        node.learnt.fetch_max(last, Ordering::Release);
    }
    match last < required {
        true => Err(Revocation::missing(last + 1)),
        false => Ok(()),
    }
}

/// [`learn`], for a group that has applied revocation `applied`.
pub async fn learn_up_to(node: &Node, applied: u64) -> Result<(), StoreError> {
    node.applied.fetch_max(applied, Ordering::AcqRel);
    let learnt = learn(node).await;
    if let Err(damage @ StoreError::Damaged(_)) = &learnt {
        *locked(&node.revocation_damage) = Some(damage.clone());
    }
    learnt
}

/// Fails while this gateway is known to miss a revocation.
pub fn require_all(node: &Node) -> Result<(), StoreError> {
    locked(&node.revocation_damage).clone().map_or(Ok(()), Err)
}

/// Learns of revocations as the directory shows them, for ever. So one whose writer died takes
/// effect all the same.
pub async fn follow(node: Arc<Node>) {
    let mut changed = node.changed.subscribe();
    let mut verify_at = Instant::now() + VERIFY_EVERY;
    let is_in_step = || locked(&node.directory).revocations == node.learnt.load(Ordering::Acquire);
    loop {
        if is_in_step() && Instant::now() < verify_at {
            let _ = timeout_at(verify_at, changed.changed()).await;
            continue;
        }
        verify_at = Instant::now() + VERIFY_EVERY;
        if verify(&node).await.is_err() || !is_in_step() {
            sleep(PAUSE_AFTER_FAILURE).await;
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
    verify(node).await?;
    let mut ownerships = node.owned.all();
    ownerships.retain(|ownership| ownership.stage() == Stage::Serving);
    node.engine.learn_revocations(Vec::new()).await?;
    ownerships.retain(|ownership| ownership.stage() == Stage::Serving);
    Ok(ownerships.iter().map(|ownership| ownership.id.0).collect())
}
