//! A gateway's joining of a cluster, the tasks that it runs there, and its leaving.

pub mod admission;
mod lease;
mod others;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use prometheus::Registry;
use rekey_engine::Engine;
use rekey_serve::{Addresses, Background};
use rekey_store::{MasterKey, Store};
use tokio::net::TcpListener;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use self::admission::Refusal;
use crate::balancing;
use crate::calls::{self, Cluster};
use crate::committing::OwnedStore;
use crate::connection::Connection;
use crate::error::SetupError;
use crate::lock::locked;
use crate::node::ownership::OwnedGroups;
use crate::node::{Node, SharedSettings, directory, etcd_health, revocations, sources};
use crate::peers::Peers;
use crate::record::Record;
use crate::settings::{Params, Settings};

/// How long a gateway that is stopping goes on serving groups that no other has taken yet.
const HANDING_OVER: Duration = Duration::from_secs(20);

/// A gateway that may join, and whose engine is still to be started.
pub struct Candidate {
    connection: Connection,
    settings: Settings,
    shared: SharedSettings,
    owned: Arc<OwnedGroups>,
    peers: Peers,
    listener: TcpListener,
    master: MasterKey,
    addresses: Addresses,
    source: Option<std::net::IpAddr>,
    store_folder: PathBuf,
}

/// A gateway's place in its cluster. Dropping it gives the lease up, so stop the engine first.
pub struct Membership {
    node: Arc<Node>,
    tasks: JoinSet<()>,
    store_folder: PathBuf,
    _runtime: Arc<Background>,
}

impl Candidate {
    /// Checks that this gateway's keys are the cluster's, and founds the cluster if there is none.
    pub fn new(params: &Params<'_>, registry: &Registry) -> Result<Self, SetupError> {
        let (settings, connection) = (params.settings, Connection::open(params, registry)?);
        let listener = connection
            .handle
            .block_on(async { rekey_serve::listen(settings.listen) });
        let listener =
            listener.map_err(|cause| SetupError::unavailable("cluster.listen", cause))?;
        let shared = connection
            .handle
            .block_on(admission::check_shared_settings(
                &connection.storage,
                params,
            ))?;
        let peers = Peers::new(params.master_key).map_err(SetupError::failed)?;
        Ok(Self {
            connection,
            settings: settings.clone(),
            shared,
            owned: Arc::default(),
            peers,
            listener,
            master: params.master_key.clone(),
            addresses: params.addresses.clone(),
            source: params
                .engine
                .send
                .source
                .filter(|_| params.engine.addresses.needs_sources()),
            store_folder: params.store_folder.to_owned(),
        })
    }

    pub fn store(&self) -> Box<dyn Store> {
        let Connection {
            storage, runtime, ..
        } = &self.connection;
        Box::new(OwnedStore {
            storage: storage.clone(),
            owned: self.owned.clone(),
            _runtime: runtime.clone(),
        })
    }

    /// Gets a lease. `engine` has been started on [`Self::store`], and is given groups from now on.
    pub fn join(self, engine: Engine) -> Result<Membership, SetupError> {
        let Self {
            connection:
                Connection {
                    storage,
                    access,
                    handle,
                    runtime,
                },
            settings,
            shared,
            owned,
            peers,
            listener,
            master,
            addresses,
            source,
            store_folder,
        } = self;
        let node = Arc::new(Node {
            name: settings.name.clone(),
            settings,
            shared,
            engine,
            control: storage.etcd.sibling(),
            storage,
            runtime: handle.clone(),
            owned,
            peers,
            master,
            directory: Mutex::default(),
            changed: watch::Sender::new(()),
            check_lease: Notify::new(),
            addresses: Mutex::new(addresses),
            applied: Default::default(),
            revocation_damage: Default::default(),
            source,
            learnt: AtomicU64::new(0),
            leaving: AtomicBool::new(false),
            rolled_back: AtomicBool::new(false),
            etcd_members: Mutex::default(),
        });
        let lease = handle
            .block_on(lease::begin(&node))
            .map_err(Refusal::into_error)?;
        let mut tasks = JoinSet::new();
        tasks.spawn_on(lease::keep(node.clone(), lease), &handle);
        tasks.spawn_on(directory::follow(node.clone()), &handle);
        tasks.spawn_on(sources::follow(node.clone()), &handle);
        tasks.spawn_on(revocations::follow(node.clone()), &handle);
        tasks.spawn_on(balancing::run(node.clone()), &handle);
        tasks.spawn_on(etcd_health::watch(node.clone(), access), &handle);
        tasks.spawn_on(calls::listen(node.clone(), listener), &handle);
        let membership = Membership {
            node,
            tasks,
            store_folder,
            _runtime: runtime,
        };
        membership.remember();
        Ok(membership)
    }
}

impl Membership {
    pub fn cluster(&self) -> Cluster {
        Cluster(self.node.clone())
    }

    /// Hands this gateway's groups to the others, if there are any. It blocks.
    pub fn hand_over(&self) {
        let (node, began) = (&self.node, Instant::now());
        node.leaving.store(true, Ordering::Relaxed);
        node.changed.send_replace(());
        let has_successor = || {
            locked(&node.directory)
                .serving()
                .names()
                .any(|name| name != node.name)
        };
        while !node.owned.is_empty()
            && node.owned.lease().is_ok()
            && has_successor()
            && began.elapsed() < HANDING_OVER
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn remember(&self) {
        let record = Record {
            cluster: self.node.shared.identity.cluster.clone(),
            prefix: self.node.settings.prefix.clone(),
            revision: locked(&self.node.directory).revision,
        };
        record.write_or_warn(&self.store_folder);
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.remember();
        let Self { node, tasks, .. } = self;
        node.runtime.block_on(async {
            tasks.shutdown().await;
            if let Some((lease, _)) = node.owned.last_lease() {
                node.owned.lease_lost();
                lease::serve_until(node, rekey_transport::clock::now()).await;
                node.control.revoke(lease).await;
            }
        });
    }
}
