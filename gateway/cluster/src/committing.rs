//! The engine's store in a cluster. A write reaches etcd only for a group that is held, and the
//! small writes of many groups share a transaction.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rekey_serve::Background;
use rekey_store::{Store, StoreError, Write};
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::task::JoinSet;

use crate::etcd::messages::{Compare, Op};
use crate::node::ownership::{GroupWriter, OwnedGroups, Ownership, Stage};
use crate::storage::layout::{Control, encode};
use crate::storage::{Failed, Plan, Room, Storage, Writer};

/// etcd shares one sync among the transactions that wait.
const TRANSACTIONS_AT_ONCE: usize = 128;

pub struct OwnedStore {
    pub storage: Arc<Storage>,
    pub owned: Arc<OwnedGroups>,
    pub _runtime: Arc<Background>,
}

/// The result of the write at some place in a commit.
type Placed = (usize, Result<(), StoreError>);

/// A write whose group's writer has been locked for it.
struct Ready {
    place: usize,
    ownership: Arc<Ownership>,
    writing: OwnedMutexGuard<GroupWriter>,
    plan: Plan,
}

impl Store for OwnedStore {
    /// Groups are written side by side, and each group's writes in order.
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        let mut results = vec![Err(StoreError::NotOwner); writes.len()];
        let mut by_group: BTreeMap<_, VecDeque<_>> = BTreeMap::new();
        for (place, write) in writes.into_iter().enumerate() {
            let scope = write.scope;
            match self.storage.plan(write) {
                Ok(plan) => by_group.entry(scope).or_default().push_back((place, plan)),
                Err(error) => results[place] = Err(error),
            }
        }
        let held = |(id, plans)| Some((self.owned.get(id)?, plans));
        let mut groups: Vec<_> = by_group.into_iter().filter_map(held).collect();
        let (storage, owned) = (self.storage.clone(), self.owned.clone());
        let written = self.storage.etcd.wait(async move {
            let mut written = Vec::new();
            while !groups.is_empty() {
                let mut ready = Vec::new();
                for (ownership, plans) in &mut groups {
                    let Some((place, plan)) = plans.pop_front() else {
                        continue;
                    };
                    let (ownership, writing) = (
                        ownership.clone(),
                        ownership.writing.clone().lock_owned().await,
                    );
                    match owned.lease() {
                        _ if ownership.stage() >= Stage::Over => {}
                        Ok(_) => ready.push(Ready {
                            place,
                            ownership,
                            writing,
                            plan,
                        }),
                        Err(error) => written.push((place, Err(error))),
                    }
                }
                groups.retain(|(_, plans)| !plans.is_empty());
                written.extend(write_all(&storage, ready).await);
            }
            written
        });
        for (place, result) in written.into_iter().flatten() {
            results[place] = result;
        }
        results
    }

    fn size_bytes(&self) -> Option<u64> {
        u64::try_from(self.storage.metrics.etcd_size.get()).ok()
    }
}

/// No two of the writes are of one group.
async fn write_all(storage: &Arc<Storage>, writes: Vec<Ready>) -> Vec<Placed> {
    let (mut tasks, turns) = (
        JoinSet::new(),
        Arc::new(Semaphore::new(TRANSACTIONS_AT_ONCE)),
    );
    let (mut shared, mut room) = (Vec::<Vec<Ready>>::new(), Room::NONE);
    for write in writes {
        if !write.can_share() {
            let (storage, turns) = (storage.clone(), turns.clone());
            tasks.spawn(async move {
                let _turn = turns.acquire().await;
                vec![write.alone(&storage).await]
            });
        } else if let Some(last) = shared.last_mut().filter(|_| room.take(&write.plan)) {
            last.push(write);
        } else {
            room = Room::beside(&write.plan);
            shared.push(vec![write]);
        }
    }
    for writes in shared {
        let (storage, turns) = (storage.clone(), turns.clone());
        tasks.spawn(async move {
            let _turn = turns.acquire().await;
            together(&storage, writes).await
        });
    }
    tasks.join_all().await.into_iter().flatten().collect()
}

async fn together(storage: &Storage, mut writes: Vec<Ready>) -> Vec<Placed> {
    let plans = writes
        .iter_mut()
        .map(|write| (&mut write.writing.writer, std::mem::take(&mut write.plan)));
    let results = Writer::write_together(storage, plans.collect()).await;
    let placed = |(write, result): (&Ready, _)| (write.place, report(&write.ownership, result));
    writes.iter().zip(results).map(placed).collect()
}

impl Ready {
    /// A write that lists or unlists its group's name may collide with a namesake's.
    fn can_share(&self) -> bool {
        self.writing.listed
            && !self.plan.deletes_all
            && self.writing.writer.takes_one_transaction(&self.plan)
    }

    async fn alone(self, storage: &Storage) -> Placed {
        let Self {
            place,
            ownership,
            mut writing,
            mut plan,
        } = self;
        let listing = storage.layout.key(Control::Group(ownership.name.clone()));
        let (deletes, mut also) = (plan.deletes_all, Vec::new());
        if deletes && writing.listed {
            plan.last.push(Op::delete(listing));
        } else if !deletes && !writing.listed {
            also.push(Compare::absent(listing.clone()));
            plan.last.push(Op::put(listing, encode(&ownership.id.0)));
        }
        let result = writing.writer.write(storage, plan, also).await;
        if result.is_ok() {
            writing.listed = !deletes;
            if deletes {
                ownership.reach(Stage::Over);
            }
        }
        (place, report(&ownership, result))
    }
}

/// What the engine is told.
fn report(ownership: &Ownership, result: Result<(), Failed>) -> Result<(), StoreError> {
    result.map_err(|failed| match failed {
        Failed::Absent(cause) => StoreError::Unavailable(cause),
        // The engine would use the epoch's number again, so the group must be read afresh.
        // Giving the key up, which comes before that, keeps the write from landing later.
        cause => {
            tracing::warn!(group = ownership.name.as_str(), %cause, "giving the group up, since a commit was not confirmed");
            ownership.reach(Stage::Lost);
            StoreError::NotOwner
        }
    })
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use rekey_store::{Edit, Key, Source};
    use rekey_testbed::{Need, require};
    use rekey_wire::{GroupId, GroupName};
    use tokio::runtime::Handle;

    use super::*;
    use crate::storage::View;
    use crate::storage::tests::storage_at;

    /// More than fit one transaction.
    const GROUPS: u64 = 100;

    fn record(group: u64, epoch: u64, bytes: usize) -> Write {
        let key = Key {
            kind: 3,
            major: epoch,
            minor: 0,
        };
        Write {
            scope: GroupId(group),
            edits: vec![Edit::Put(key, vec![1; bytes].into())],
        }
    }

    #[test]
    fn groups_share_transactions_and_each_has_its_own_fence() {
        if !require(Need::Program("etcd")) {
            return;
        }
        let etcd = rekey_testbed::Etcd::on_loopback(1);
        let endpoints = vec![etcd.address(0).to_string()];
        let start = |_| Ok((Handle::current(), storage_at(endpoints)));
        let (runtime, (handle, storage)) = Background::start("test", 1, start).unwrap();
        let (owned, long) = (Arc::<OwnedGroups>::default(), Duration::from_secs(600));
        handle.block_on(async {
            owned.renewed(
                storage.etcd.grant(long).await.unwrap().id,
                Instant::now() + long,
            );
            for id in (1..=GROUPS).map(GroupId) {
                let ownership = owned.begin(&storage, "a", id, GroupName::new("g").unwrap(), true);
                ownership.unwrap().claim(&storage).await.unwrap();
            }
        });
        let mut store = OwnedStore {
            storage: storage.clone(),
            owned,
            _runtime: runtime.into(),
        };
        let stored = |group| {
            let (view, mut epochs) = (View::new(storage.clone()), Vec::new());
            let mut note = |key: Key, _: &[u8]| {
                epochs.push(key.major);
                Ok(())
            };
            view.scan(GroupId(group), Key::MIN..=Key::MAX, &mut note)
                .unwrap();
            (epochs, view.revision())
        };
        let all = |epoch, bytes| (1..=GROUPS).map(move |group| record(group, epoch, bytes));

        let before = stored(1).1;
        assert!(
            store
                .commit(all(1, 100).collect())
                .iter()
                .all(Result::is_ok)
        );
        assert_eq!(stored(GROUPS), (vec![1], before + 2));

        // Together they pass etcd's limit on a request. One is staged, and is followed by another.
        let writes = all(2, 30_000).chain([record(5, 3, 3 << 20), record(5, 4, 100)]);
        assert!(store.commit(writes.collect()).iter().all(Result::is_ok));
        assert_eq!(stored(5).0, [1, 2, 3, 4]);

        let lost = [1, 7];
        let taken =
            lost.map(|group| Op::put(storage.layout.key(Control::Owner(GroupId(group))), "{}"));
        handle
            .block_on(storage.etcd.txn(Vec::new(), taken.into()))
            .unwrap();
        for (group, result) in (1..).zip(store.commit(all(9, 100).collect())) {
            let expected = if lost.contains(&group) {
                (Err(StoreError::NotOwner), 2)
            } else {
                (Ok(()), 9)
            };
            assert_eq!(
                (result, stored(group).0.pop().unwrap()),
                expected,
                "group {group}"
            );
        }
    }
}
