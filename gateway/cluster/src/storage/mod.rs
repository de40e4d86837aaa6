//! The encrypted values of groups in etcd: reading them at one revision, and writing them behind
//! a fence.

pub mod fence;
pub mod layout;
mod plan;
#[cfg(test)]
pub mod tests;
mod updates;
mod view;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_store::Cipher;
use rekey_store::{Key, StoreError, Write};
use rekey_wire::GroupId;

use self::fence::Part;
pub use self::fence::{Failed, Fence};
use self::layout::{Area, Layout};
pub use self::plan::{Plan, Room};
pub use self::updates::Updates;
pub use self::view::View;
use crate::etcd::messages::{Compare, Op, under};
use crate::etcd::{Etcd, EtcdError};
use crate::metrics::Metrics;

/// In shared transactions, a group's key is written anew no more often than this. Each such write
/// costs etcd as much as an epoch, goes to every gateway, and makes the group's standby read.
const MARK_EVERY: Duration = Duration::from_millis(500);

pub struct Storage {
    pub etcd: Etcd,
    pub layout: Layout,
    pub cipher: Cipher,
    pub metrics: Metrics,
}

/// Carries out plans, one at a time.
pub struct Writer {
    pub fence: Fence,
    /// Blobs that were staged for a write that did not finish.
    orphans: Vec<Vec<u8>>,
    mark_due: Instant,
}

impl Storage {
    /// Encrypts, so a large write takes a while.
    pub fn plan(&self, write: Write) -> Result<Plan, StoreError> {
        Plan::new(&self.layout, &self.cipher, write)
    }

    /// Runs `read`, which may block, on what has been committed so far.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&View) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let view = View::new(self.clone());
        let read = tokio::task::spawn_blocking(move || read(&view)).await;
        read.unwrap_or_else(|cause| Err(StoreError::Unavailable(cause.to_string())))
    }
}

impl Writer {
    pub fn new(fence: Fence) -> Self {
        Self {
            fence,
            orphans: Vec::new(),
            mark_due: Instant::now(),
        }
    }

    /// Notes what earlier owners of a group left staged. The next write removes it.
    pub async fn find_orphans(
        &mut self,
        storage: &Storage,
        scope: GroupId,
    ) -> Result<(), EtcdError> {
        let layout = &storage.layout;
        let (markers, _) = storage
            .etcd
            .list(layout.span(Area::Staged, scope, Key::MIN, Key::MAX))
            .await?;
        let markers = markers.iter().filter(|marker| marker.key.ends_with(b"/"));
        self.orphans = markers
            .map(|marker| layout.moved(&marker.key, Area::Staged, Area::Chunks))
            .collect();
        Ok(())
    }

    pub async fn remove_orphans(&mut self, storage: &Storage) -> Result<(), Failed> {
        while let Some(blob) = self.orphans.last() {
            let marker = storage.layout.moved(blob, Area::Chunks, Area::Staged);
            self.fence
                .commit(
                    storage,
                    Vec::new(),
                    vec![Op::delete_span(under(blob.clone())), Op::delete(marker)],
                )
                .await?;
            self.orphans.pop();
        }
        Ok(())
    }

    pub fn takes_one_transaction(&self, plan: &Plan) -> bool {
        self.orphans.is_empty() && plan.staging.is_empty()
    }

    /// Carries out plans that each take one transaction and that fit one [`Room`], each behind its
    /// own writer's fence.
    pub async fn write_together(
        storage: &Storage,
        mut writes: Vec<(&mut Self, Plan)>,
    ) -> Vec<Result<(), Failed>> {
        let (now, mut parts, mut epochs) = (Instant::now(), Vec::new(), Vec::new());
        for (
            Self {
                fence, mark_due, ..
            },
            plan,
        ) in &mut writes
        {
            epochs.push(fence.hold.epoch);
            fence.hold.epoch = plan.epoch.map_or(fence.hold.epoch, |epoch| epoch.0);
            let marks = *mark_due <= now;
            if marks {
                *mark_due = now + MARK_EVERY;
            }
            parts.push(Part {
                fence,
                marks,
                ops: std::mem::take(&mut plan.last),
            });
        }
        let results = fence::commit_together(storage, parts).await;
        for (((writer, _), before), result) in writes.into_iter().zip(epochs).zip(&results) {
            if result.is_err() {
                writer.fence.hold.epoch = before;
            }
        }
        results
    }

    /// `also` are further conditions of the last transaction.
    pub async fn write(
        &mut self,
        storage: &Storage,
        plan: Plan,
        also: Vec<Compare>,
    ) -> Result<(), Failed> {
        self.remove_orphans(storage).await?;
        self.orphans = plan.staged;
        for ops in plan.staging {
            self.fence.commit(storage, Vec::new(), ops).await?;
        }
        let before = self.fence.hold.epoch;
        self.fence.hold.epoch = plan.epoch.map_or(before, |epoch| epoch.0);
        let written = self.fence.commit(storage, also, plan.last).await;
        match written {
            Ok(()) => self.orphans.clear(),
            Err(_) => self.fence.hold.epoch = before,
        }
        written
    }
}
