//! What this gateway holds: its lease, and under that its groups.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use rekey_store::StoreError;
use rekey_transport::clock;
use rekey_wire::{GroupId, GroupName};

use crate::lock::locked;
use crate::storage::layout::{Control, Hold};
use crate::storage::{Failed, Fence, Storage, Writer};

/// One spell of owning one group. A group that is taken again gets a new ownership, and not before the
/// engine has let go of all that it had under the old one.
pub struct Ownership {
    pub id: GroupId,
    pub name: GroupName,
    /// With the revision at which the owner's key was made, or 0 before that.
    state: Mutex<(Stage, i64)>,
    pub writing: Arc<tokio::sync::Mutex<GroupWriter>>,
}

/// An ownership only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Opening,
    Serving,
    /// The engine is finishing what it has taken in.
    HandingOver,
    /// The group is deleted, or was never served.
    Over,
    /// Another gateway may own the group, or a write is in doubt.
    Lost,
}

pub struct GroupWriter {
    pub writer: Writer,
    /// Whether the group's name is in the directory. The first write of a new group puts it there.
    pub listed: bool,
}

#[derive(Default)]
pub struct OwnedGroups(Mutex<Held>);

#[derive(Default)]
struct Held {
    /// Its ID, and until when, by [`clock::now`], it has certainly not ended.
    lease: Option<(i64, Instant)>,
    /// Why it was last not renewed.
    trouble: String,
    ownerships: HashMap<GroupId, Arc<Ownership>>,
}

impl Ownership {
    pub fn stage(&self) -> Stage {
        locked(&self.state).0
    }

    pub fn claimed_at(&self) -> i64 {
        locked(&self.state).1
    }

    pub fn reach(&self, stage: Stage) {
        let mut state = locked(&self.state);
        state.0 = state.0.max(stage);
    }

    /// Makes the owner's key, if no gateway has.
    pub async fn claim(&self, storage: &Storage) -> Result<(), Failed> {
        let fence = &mut self.writing.lock().await.writer.fence;
        fence.commit(storage, Vec::new(), Vec::new()).await?;
        locked(&self.state).1 = fence.revision;
        Ok(())
    }

    /// Removes the chunks of writes that earlier owners did not finish.
    pub async fn tidy(&self, storage: &Storage) -> Result<(), Failed> {
        let writer = &mut self.writing.lock().await.writer;
        writer
            .find_orphans(storage, self.id)
            .await
            .map_err(|error| Failed::Absent(error.cause))?;
        writer.remove_orphans(storage).await.inspect_err(|failed| {
            if !matches!(failed, Failed::Absent(_)) {
                self.reach(Stage::Lost);
            }
        })
    }
}

impl Held {
    fn lease(&self) -> Result<i64, String> {
        match self.lease {
            Some((id, until)) if clock::now() < until => Ok(id),
            _ if self.trouble.is_empty() => {
                Err("this gateway's lease has not been renewed in time".into())
            }
            _ => Err(self.trouble.clone()),
        }
    }
}

impl OwnedGroups {
    /// The ID of the lease, if it has certainly not ended.
    pub fn lease(&self) -> Result<i64, StoreError> {
        locked(&self.0).lease().map_err(StoreError::Unavailable)
    }

    /// Why there is no such lease.
    pub fn trouble(&self) -> Option<String> {
        locked(&self.0).lease().err()
    }

    /// The ID and the deadline, whether or not that has passed.
    pub fn last_lease(&self) -> Option<(i64, Instant)> {
        locked(&self.0).lease
    }

    pub fn renewed(&self, id: i64, until: Instant) {
        let mut held = locked(&self.0);
        held.lease = Some((id, until));
        held.trouble.clear();
    }

    pub fn not_renewed(&self, cause: String) {
        locked(&self.0).trouble = cause;
    }

    /// No ownership begins from now until there is a new lease.
    pub fn lease_lost(&self) {
        let mut held = locked(&self.0);
        (held.lease, held.trouble) = (
            None,
            "this gateway has lost its lease, and is joining the cluster again".into(),
        );
        held.ownerships
            .values()
            .for_each(|ownership| ownership.reach(Stage::Lost));
    }

    /// An ownership whose key is still to be claimed. `None` without a lease, or if there is one already.
    pub fn begin(
        &self,
        storage: &Storage,
        holder: &str,
        id: GroupId,
        name: GroupName,
        listed: bool,
    ) -> Option<Arc<Ownership>> {
        let mut held = locked(&self.0);
        let (lease, _) = held.lease.filter(|_| !held.ownerships.contains_key(&id))?;
        let hold = Hold {
            holder: holder.to_owned(),
            ..Hold::default()
        };
        let writer = Writer::new(Fence {
            key: storage.layout.key(Control::Owner(id)),
            lease,
            revision: 0,
            hold,
        });
        let ownership = Arc::new(Ownership {
            id,
            name,
            state: Mutex::new((Stage::Opening, 0)),
            writing: Arc::new(GroupWriter { writer, listed }.into()),
        });
        held.ownerships.insert(id, ownership.clone());
        Some(ownership)
    }

    /// The engine has nothing of the group any more.
    pub fn end(&self, id: GroupId) {
        locked(&self.0).ownerships.remove(&id);
    }

    pub fn get(&self, id: GroupId) -> Option<Arc<Ownership>> {
        locked(&self.0).ownerships.get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Ownership>> {
        locked(&self.0).ownerships.values().cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        locked(&self.0).ownerships.is_empty()
    }
}
