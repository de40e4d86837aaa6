//! Filling an unused prefix from a single gateway's store or from a backup.
//!
//! The cluster's identity is written last, and no gateway joins without it, so a load that breaks
//! off leaves nothing that is served, and is simply run again.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use prometheus::Registry;
use rekey_engine::{IndividualKeys, Later, Replay, Replica, Revocation};
use rekey_store::backup::{Archive, Restored};
use rekey_store::{Embedded, GATEWAY, Source, Store, StoreError, Write, copy};
use rekey_wire::GroupId;
use tokio::runtime::Handle;

use crate::connection::Connection;
use crate::error::SetupError;
use crate::etcd::messages::{Compare, Op};
use crate::membership::admission;
use crate::nesting;
use crate::record::Record;
use crate::settings::Params;
use crate::storage::layout::{Area, Control, Hold, Identity, encode};
use crate::storage::{Failed, Fence, Storage, View, Writer};

const NAMES_PER_TXN: usize = 100;

/// Writes to a prefix that no gateway serves.
pub struct Loader {
    storage: Arc<Storage>,
    runtime: Handle,
    writer: Writer,
    /// When the identity that keeps gateways out was written; 0 if there is none.
    identity_at: i64,
}

/// Copies the embedded store byte for byte, so members keep their keys. Returns the number of
/// groups, and where the store is now: it must never be served again beside the cluster.
pub fn import(params: &Params<'_>) -> Result<(usize, PathBuf), SetupError> {
    let store =
        Embedded::open(params.store_folder, params.master_key).map_err(SetupError::failed)?;
    let connection = Connection::open(params, &Registry::new())?;
    let earlier = Record::read(params.store_folder)?;
    let mut loader = Loader::begin(&connection, earlier.as_ref())?;
    let view = store.reader().view().map_err(SetupError::failed)?;
    let groups = copy(&view, &mut loader)
        .and_then(|()| loader.finish(params, earlier.as_ref()))
        .map_err(SetupError::failed)?;
    drop(view);
    let aside = store.set_aside().map_err(|cause| {
        SetupError::failed(format!("the import is complete, but the old store is still in place and must not be run again: {cause}"))
    })?;
    Ok((groups, aside))
}

/// As a restore of a single gateway, it replaces every key that members share.
pub fn restore(
    params: &Params<'_>,
    archive: &Archive,
    individual: IndividualKeys,
    later: &mut Later,
) -> Result<Restored, SetupError> {
    let connection = Connection::open(params, &Registry::new())?;
    let earlier = Record::read(params.store_folder)?;
    let mut loader = Loader::begin(&connection, earlier.as_ref())?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let groups = rekey_engine::reissue(archive, &mut loader, now, individual, later)
        .and_then(|_| loader.finish(params, earlier.as_ref()))
        .map_err(SetupError::failed)?;
    Ok(Restored {
        groups,
        made: SystemTime::UNIX_EPOCH + archive.made,
        set_aside: None,
    })
}

impl Loader {
    /// Shuts out any earlier loader.
    pub fn take_over(connection: &Connection, identity_at: i64) -> Result<Self, SetupError> {
        let writer = Writer::new(Fence {
            key: connection.storage.layout.key(Control::Loading),
            lease: 0,
            revision: written_at(connection, Control::Loading)?,
            hold: Hold::default(),
        });
        Ok(Self {
            storage: connection.storage.clone(),
            runtime: connection.handle.clone(),
            writer,
            identity_at,
        })
    }

    /// The last transaction, which writes the identity that lets gateways in.
    pub fn end_with(&mut self, ops: Vec<Op>) -> Result<(), StoreError> {
        self.apply(ops)?;
        // It means nothing from now on.
        let Storage { etcd, layout, .. } = &*self.storage;
        let tidy = etcd.txn(Vec::new(), vec![Op::delete(layout.key(Control::Loading))]);
        let _ = self.runtime.block_on(tidy);
        Ok(())
    }

    /// Takes over from any earlier load, and clears what that left.
    fn begin(connection: &Connection, earlier: Option<&Record>) -> Result<Self, SetupError> {
        let storage = &connection.storage;
        let layout = &storage.layout;
        if written_at(connection, Control::Identity)? != 0 {
            let cause = format!(
                "{:?} holds a cluster already, which is never overwritten; choose a new prefix",
                layout.prefix
            );
            return Err(SetupError::wrong("cluster.prefix", cause));
        }
        connection
            .handle
            .block_on(nesting::check(storage, earlier))?;
        let mut loader = Self::take_over(connection, 0)?;
        let left = [
            layout.area(Area::Rows),
            layout.area(Area::Chunks),
            layout.area(Area::Staged),
            layout.groups(),
        ];
        loader
            .apply(left.map(Op::delete_span).into())
            .map_err(SetupError::failed)?;
        Ok(loader)
    }

    /// Reads every group back, lists it, and opens the cluster. Returns the number of groups.
    fn finish(
        &mut self,
        params: &Params<'_>,
        earlier: Option<&Record>,
    ) -> Result<usize, StoreError> {
        let storage = self.storage.clone();
        let (layout, view) = (&storage.layout, || View::new(storage.clone()));
        let ids: Vec<GroupId> = view()
            .scopes()?
            .into_iter()
            .filter(|&scope| scope != GATEWAY)
            .collect();
        for ids in ids.chunks(NAMES_PER_TXN) {
            let listing = |&id: &GroupId| {
                let replica = Replica::read(&view(), id, Replay::OFFLINE)?
                    .ok_or_else(|| StoreError::Damaged(format!("group {id} has no manifest")))?;
                Ok(Op::put(
                    layout.key(Control::Group(replica.name().clone())),
                    encode(&id.0),
                ))
            };
            self.apply(ids.iter().map(listing).collect::<Result<_, StoreError>>()?)?;
        }
        let revocations = Revocation::read_after(&view(), 0)?
            .last()
            .map_or(0, |last| last.number);
        let identity = Identity {
            replaces: earlier.map(|earlier| earlier.cluster.clone()),
            ..admission::new_identity(params)
        };
        self.end_with(vec![
            Op::put(layout.key(Control::Revocations), encode(&revocations)),
            Op::put(layout.key(Control::Identity), encode(&identity)),
        ])?;
        // An earlier record leads here through the identity, and stays until this gateway has
        // joined, so that trying a restore out does not bar the way back. A folder made here might
        // not be the service's own. The gateway writes the record again, and warns if it cannot.
        if earlier.is_none() && params.store_folder.is_dir() {
            let record = Record {
                cluster: identity.cluster,
                prefix: layout.prefix.clone(),
                revision: 0,
            };
            let _ = record.write(params.store_folder);
        }
        Ok(ids.len())
    }

    fn apply(&mut self, ops: Vec<Op>) -> Result<(), StoreError> {
        let unopened = self.unopened();
        self.runtime
            .block_on(self.writer.fence.commit(&self.storage, unopened, ops))
            .map_err(unavailable)
    }

    fn write(&mut self, write: Write) -> Result<(), StoreError> {
        let (plan, unopened) = (self.storage.plan(write)?, self.unopened());
        self.runtime
            .block_on(self.writer.write(&self.storage, plan, unopened))
            .map_err(unavailable)
    }

    fn unopened(&self) -> Vec<Compare> {
        let identity = self.storage.layout.key(Control::Identity);
        vec![Compare::written_at(identity, self.identity_at)]
    }
}

impl Store for Loader {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        let count = writes.len();
        vec![writes.into_iter().try_for_each(|write| self.write(write)); count]
    }

    fn size_bytes(&self) -> Option<u64> {
        None
    }
}

/// 0 if the key is absent.
fn written_at(connection: &Connection, key: Control) -> Result<i64, SetupError> {
    let Storage { etcd, layout, .. } = &*connection.storage;
    let entry = (connection.handle.block_on(etcd.get(layout.key(key))))
        .map_err(|cause| SetupError::unavailable("cluster.etcd", cause))?;
    Ok(entry.map_or(0, |entry| entry.mod_revision))
}

fn unavailable(failed: Failed) -> StoreError {
    StoreError::Unavailable(failed.to_string())
}
