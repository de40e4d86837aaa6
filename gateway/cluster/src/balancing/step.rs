//! What a gateway does about one group: take it, give it up, or follow it as a standby.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_engine::EngineError;
use rekey_engine::Replica;
use rekey_store::StoreError;
use rekey_wire::{GroupId, GroupName};

use crate::etcd::messages::{Compare, Op};
use crate::lock::locked;
use crate::node::Node;
use crate::node::ownership::{Ownership, Stage};
use crate::node::revocations;
use crate::storage::Failed;
use crate::storage::layout::Control;

/// For the directory to show what a step did.
const SETTLE: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_millis(500);
const AFTER_DAMAGE: Duration = Duration::from_secs(10);

pub enum Step {
    Take(GroupName),
    Release(Arc<Ownership>),
    /// Deletes an owner's key, made at this revision, that is under our lease and has no ownership:
    /// a claim landed late, or a release failed.
    FreeKey(i64),
    Follow,
    /// Another gateway stands by now.
    Forget,
}

/// What a gateway remembers of a group that it does not own.
#[derive(Default)]
pub struct UnownedGroup {
    /// With the revision that it is as of.
    standby: Option<(Box<Replica>, i64)>,
    pub not_before: Option<Instant>,
    /// The last attempt to read it failed.
    pub failing: bool,
}

impl UnownedGroup {
    pub fn revision(&self) -> i64 {
        self.standby.as_ref().map_or(0, |&(_, revision)| revision)
    }

    pub fn epoch(&self) -> Option<u64> {
        self.standby.as_ref().map(|(replica, _)| replica.epoch().0)
    }

    pub fn is_blank(&self) -> bool {
        self.standby.is_none()
            && !self.failing
            && self.not_before.is_none_or(|time| time < Instant::now())
    }
}

impl Step {
    pub fn can_wait(&self) -> bool {
        matches!(self, Self::Follow | Self::Forget)
    }

    pub async fn make(self, node: &Node, id: GroupId, mut group: UnownedGroup) -> UnownedGroup {
        let mut pause = (!self.can_wait()).then_some(SETTLE);
        let outcome = match self {
            Self::Take(name) => take(node, id, name, &mut group).await,
            Self::Release(ownership) => {
                release(node, &ownership).await;
                Ok(())
            }
            Self::FreeKey(claimed_at) => free_key(node, id, claimed_at).await,
            Self::Follow => read(node, id, &mut group)
                .await
                .map(|read| group.standby = read)
                .map_err(Into::into),
            Self::Forget => {
                // Wiping a large group takes a while.
                tokio::task::spawn_blocking(move || drop(group));
                return UnownedGroup::default();
            }
        };
        if let Err(cause) = &outcome {
            let damaged = matches!(cause, EngineError::Store(StoreError::Damaged(_)));
            pause = Some(if damaged { AFTER_DAMAGE } else { AFTER_FAILURE });
            if damaged {
                tracing::error!(%id, %cause, "a group cannot be read; restore a backup");
            } else if !group.failing {
                tracing::warn!(%id, %cause, "a group cannot be taken or followed yet");
            }
        }
        UnownedGroup {
            not_before: pause.map(|pause| Instant::now() + pause),
            failing: outcome.is_err(),
            ..group
        }
    }
}

async fn take(
    node: &Node,
    id: GroupId,
    name: GroupName,
    group: &mut UnownedGroup,
) -> Result<(), EngineError> {
    let Some(ownership) = node.owned.begin(&node.storage, &node.name, id, name, true) else {
        return Ok(());
    };
    let (began, warm) = (Instant::now(), group.standby.is_some());
    match open(node, &ownership, group).await {
        Ok(true) => {
            ownership.reach(Stage::Serving);
            node.storage
                .metrics
                .moves
                .with_label_values(&["taken"])
                .inc();
            tracing::info!(
                group = ownership.name.as_str(),
                warm,
                took_ms = began.elapsed().as_millis() as u64,
                "took a group"
            );
            // Whatever keeps this from working meets the group's next write too.
            let _ = ownership.tidy(&node.storage).await;
            Ok(())
        }
        outcome => {
            ownership.reach(Stage::Over);
            release(node, &ownership).await;
            outcome.map(drop)
        }
    }
}

/// Returns false if the group is another gateway's, or is gone.
async fn open(
    node: &Node,
    ownership: &Ownership,
    group: &mut UnownedGroup,
) -> Result<bool, EngineError> {
    match ownership.claim(&node.storage).await {
        Ok(()) => {}
        Err(Failed::Lost) => return Ok(false),
        Err(cause) => return Err(StoreError::Unavailable(cause.to_string()).into()),
    }
    // No earlier owner can write from here on, so what is read now is all that there will be.
    let Some((replica, _)) = read(node, ownership.id, group).await? else {
        return Ok(false);
    };
    revocations::learn_up_to(node, replica.last_revocation()).await?;
    ownership.writing.lock().await.writer.fence.hold.epoch = replica.epoch().0;
    let engine = node.engine.clone();
    let adopted = tokio::task::spawn_blocking(move || engine.adopt(*replica)).await;
    adopted
        .map_err(|_| EngineError::Stopped)?
        .await
        .map(|_| true)
}

/// Brings the group's standby up to date, or reads the group whole.
async fn read(
    node: &Node,
    id: GroupId,
    group: &mut UnownedGroup,
) -> Result<Option<(Box<Replica>, i64)>, StoreError> {
    let (standby, how) = (group.standby.take(), node.engine.replay());
    let read = node.storage.read(move |view| {
        let replica = match standby {
            Some((replica, _)) => replica.follow(view)?,
            None => Replica::read(view, id, how)?,
        };
        Ok(replica.map(|replica| (Box::new(replica), view.revision())))
    });
    let read = read.await?;
    let name = read
        .is_none()
        .then(|| locked(&node.directory).names.get(&id).cloned())
        .flatten();
    // A deletion takes the name out of the listing in the same transaction.
    if let Some(name) = name
        && node.look_up(&name).await? == Some(id)
    {
        return Err(StoreError::Damaged(format!(
            "group \"{name}\" has no manifest"
        )));
    }
    Ok(read)
}

/// The engine finishes what it has taken in, unless the group is lost, and only then is the key
/// given up: two gateways never hand out a group's keys at once.
async fn release(node: &Node, ownership: &Ownership) {
    ownership.reach(Stage::HandingOver);
    while node
        .engine
        .vacate(ownership.id, ownership.stage() == Stage::Lost)
        .await
        == Err(EngineError::Busy)
    {
        tokio::time::sleep(SETTLE).await;
    }
    // If this fails, the balancer finds the key later, or it goes with the lease.
    if ownership.claimed_at() > 0 && node.owned.lease().is_ok() {
        let _ = free_key(node, ownership.id, ownership.claimed_at()).await;
    }
    node.owned.end(ownership.id);
    let kind = match ownership.stage() {
        Stage::HandingOver => "handed_over",
        Stage::Lost => "lost",
        _ => return,
    };
    node.storage.metrics.moves.with_label_values(&[kind]).inc();
    tracing::info!(
        group = ownership.name.as_str(),
        how = kind,
        "gave a group up"
    );
}

async fn free_key(node: &Node, id: GroupId, claimed_at: i64) -> Result<(), EngineError> {
    let key = node.storage.layout.key(Control::Owner(id));
    let freed = node
        .storage
        .etcd
        .txn(
            vec![Compare::created_at(key.clone(), claimed_at)],
            vec![Op::delete(key)],
        )
        .await;
    freed
        .map(drop)
        .map_err(|cause| StoreError::from(cause).into())
}
