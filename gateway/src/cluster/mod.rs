//! Several gateways serving together, with etcd doing all the agreeing.
//!
//! A gateway holds one lease (`session`), and under it the groups that it owns (`tenure`). Its
//! engine writes through `storage`, where each transaction requires the owner's key to be
//! unchanged. The `steward` compares the `directory` with the `placement`, and takes, hands over
//! and follows groups. The `router` carries each call to the group's owner, through `peers`.

mod admission;
mod calls;
mod directory;
mod etcd;
mod health;
mod layout;
mod loading;
mod metrics;
mod moves;
mod peers;
mod placement;
mod report;
mod revocations;
mod router;
mod serving;
mod session;
mod settings;
mod steward;
mod storage;
mod tenure;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use self::admission::Terms;
use self::directory::Directory;
use self::etcd::{Access, Etcd};
use self::layout::Layout;
pub use self::loading::{import, restore};
use self::metrics::Metrics;
use self::peers::Peers;
pub use self::report::{ClusterError, ClusterStatus, EtcdMember, Gateway};
pub use self::router::Cluster;
pub use self::settings::Settings;
use self::storage::Storage;
use self::tenure::{HeldStore, Holdings};
use crate::daemon::Setup;
use crate::engine::Engine;
use crate::failure::Failure;
use crate::pki::Addresses;
use crate::serve::background::Background;
use crate::store::cipher::Cipher;
use crate::store::{MasterKey, Store};

/// How long a gateway that is stopping goes on serving groups that no other has taken yet.
const HANDING_OVER: Duration = Duration::from_secs(20);

/// The way to a cluster's store. It has threads of its own, so that a storm of enrolments cannot
/// hold up the lease.
struct Link {
    storage: Arc<Storage>,
    access: Arc<Access>,
    handle: Handle,
    runtime: Arc<Background>,
}

/// A gateway that may join, and whose engine is still to be started.
pub struct Candidate {
    link: Link,
    settings: Settings,
    terms: Terms,
    holdings: Arc<Holdings>,
    peers: Peers,
    listener: TcpListener,
}

/// A gateway's place in its cluster. Dropping it gives the lease up, so stop the engine first.
pub struct Membership {
    node: Arc<Node>,
    tasks: JoinSet<()>,
    _runtime: Arc<Background>,
}

/// What the tasks of one gateway share.
struct Node {
    name: String,
    settings: Settings,
    terms: Terms,
    engine: Engine,
    storage: Arc<Storage>,
    /// A connection for the lease and the watch, which must not queue behind snapshots.
    control: Etcd,
    runtime: Handle,
    holdings: Arc<Holdings>,
    peers: Peers,
    master: MasterKey,
    directory: Mutex<Directory>,
    /// The directory has changed by more than a commit.
    changed: watch::Sender<()>,
    check_lease: Notify,
    /// This gateway's own, as credentials give them.
    addresses: Mutex<Addresses>,
    /// The number of the last revocation that the engine has been given.
    learnt: AtomicU64,
    leaving: AtomicBool,
    /// etcd has been seen at a revision below an earlier one.
    rolled_back: AtomicBool,
    etcd_members: Mutex<Vec<EtcdMember>>,
}

impl Link {
    fn open(setup: &Setup, settings: &Settings, registry: &Registry) -> Result<Self, Failure> {
        let access = Arc::new(settings.access(&setup.config.origin)?);
        let (runtime, handle) =
            Background::start("cluster", 2, |_| Ok(Handle::current())).map_err(Failure::failed)?;
        let storage = Storage {
            etcd: Etcd::new(&access, &handle),
            layout: Layout {
                prefix: settings.prefix.clone(),
            },
            cipher: Cipher::new(&setup.master_key),
            metrics: Metrics::register(registry).map_err(Failure::failed)?,
        };
        Ok(Self {
            storage: Arc::new(storage),
            access,
            handle,
            runtime: Arc::new(runtime),
        })
    }
}

impl Candidate {
    /// Checks that this gateway's keys are the cluster's, and founds the cluster if there is none.
    pub fn new(setup: &Setup, settings: &Settings, registry: &Registry) -> Result<Self, Failure> {
        let link = Link::open(setup, settings, registry)?;
        let listener = link
            .handle
            .block_on(async { crate::serve::listen(settings.listen) });
        let listener = listener.map_err(|cause| {
            Failure::Failed(setup.config.origin.describe("cluster.listen", cause))
        })?;
        let terms = link
            .handle
            .block_on(admission::accept_terms(&link.storage, setup))?;
        let peers = Peers::new(&setup.master_key).map_err(Failure::failed)?;
        Ok(Self {
            link,
            settings: settings.clone(),
            terms,
            holdings: Arc::default(),
            peers,
            listener,
        })
    }

    pub fn store(&self) -> Box<dyn Store> {
        let Link {
            storage, runtime, ..
        } = &self.link;
        Box::new(HeldStore {
            storage: storage.clone(),
            holdings: self.holdings.clone(),
            _runtime: runtime.clone(),
        })
    }

    /// Gets a lease. `engine` has been started on [`Self::store`], and is given groups from now on.
    pub fn join(self, setup: &Setup, engine: Engine) -> Result<Membership, Failure> {
        let Self {
            link:
                Link {
                    storage,
                    access,
                    handle,
                    runtime,
                },
            settings,
            terms,
            holdings,
            peers,
            listener,
        } = self;
        let node = Arc::new(Node {
            name: settings.name.clone(),
            settings,
            terms,
            engine,
            storage,
            control: Etcd::new(&access, &handle),
            runtime: handle.clone(),
            holdings,
            peers,
            master: setup.master_key.clone(),
            directory: Mutex::default(),
            changed: watch::Sender::new(()),
            check_lease: Notify::new(),
            addresses: Mutex::new(setup.pki.addresses.clone()),
            learnt: AtomicU64::new(0),
            leaving: AtomicBool::new(false),
            rolled_back: AtomicBool::new(false),
            etcd_members: Mutex::default(),
        });
        let lease = handle
            .block_on(session::begin(&node))
            .map_err(|refusal| refusal.failure(&setup.config.origin))?;
        let mut tasks = JoinSet::new();
        tasks.spawn_on(session::keep(node.clone(), lease), &handle);
        tasks.spawn_on(directory::follow(node.clone()), &handle);
        tasks.spawn_on(revocations::follow(node.clone()), &handle);
        tasks.spawn_on(steward::run(node.clone()), &handle);
        tasks.spawn_on(health::watch(node.clone(), access), &handle);
        tasks.spawn_on(peers::listen(node.clone(), listener), &handle);
        Ok(Membership {
            node,
            tasks,
            _runtime: runtime,
        })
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
        let has_heir = || {
            locked(&node.directory)
                .serving()
                .names()
                .any(|name| name != node.name)
        };
        while !node.holdings.is_empty()
            && node.holdings.lease().is_ok()
            && has_heir()
            && began.elapsed() < HANDING_OVER
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let Self { node, tasks, .. } = self;
        node.runtime.block_on(async {
            tasks.shutdown().await;
            if let Some((lease, _)) = node.holdings.last_lease() {
                node.holdings.lease_lost();
                session::serve_until(node, Instant::now()).await;
                node.control.revoke(lease).await;
            }
        });
    }
}

/// No lock here guards anything that a panic could leave half changed.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
