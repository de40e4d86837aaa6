//! What the tasks of one gateway share: its view of the cluster, and the groups that it owns.

pub mod directory;
pub mod etcd_health;
pub mod ownership;
pub mod placement;
pub mod revocation_check;
pub mod revocations;
pub mod sources;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use rekey_engine::Engine;
use rekey_serve::Addresses;
use rekey_store::{MasterKey, StoreError};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use self::directory::Directory;
pub use self::etcd_health::EtcdMember;
use self::ownership::OwnedGroups;
use crate::etcd::Etcd;
use crate::etcd::messages::Op;
use crate::peers::Peers;
use crate::settings::Settings;
use crate::storage::Storage;
use crate::storage::layout::{Control, Identity, Known, Phase, Presence, encode};

pub struct Node {
    pub name: String,
    pub settings: Settings,
    pub shared: SharedSettings,
    pub engine: Engine,
    pub storage: Arc<Storage>,
    /// A connection for the lease and the watch, which must not queue behind snapshots.
    pub control: Etcd,
    pub runtime: Handle,
    pub owned: Arc<OwnedGroups>,
    pub peers: Peers,
    pub master: MasterKey,
    pub directory: Mutex<Directory>,
    /// The directory has changed by more than a commit.
    pub changed: watch::Sender<()>,
    pub check_lease: Notify,
    /// This gateway's own, as credentials give them.
    pub addresses: Mutex<Addresses>,
    /// Of this gateway's multicast, if members join by source.
    pub source: Option<IpAddr>,
    /// The number of the last revocation that the engine has been given.
    pub learnt: AtomicU64,
    /// The last revocation that a group which was read has applied.
    pub applied: AtomicU64,
    /// Set while this gateway is known to miss a revocation.
    pub revocation_damage: Mutex<Option<StoreError>>,
    pub leaving: AtomicBool,
    /// etcd has been seen at a revision below an earlier one.
    pub rolled_back: AtomicBool,
    pub etcd_members: Mutex<Vec<EtcdMember>>,
}

/// What all gateways of a cluster have in common.
pub struct SharedSettings {
    pub identity: Identity,
    /// Whether this gateway has been in the cluster, or in the one that it was restored from.
    pub is_returning: bool,
    /// By their keys in the config. Members are told them once, and an epoch that a new owner sends
    /// again must be the same bytes.
    pub multicast: BTreeMap<String, String>,
}

impl Node {
    /// The write that makes this gateway's addresses known.
    pub fn known(&self, addresses: Addresses) -> Op {
        let (key, source) = (Control::Known(self.name.clone()), self.source);
        Op::put(
            self.storage.layout.key(key),
            encode(&Known { addresses, source }),
        )
    }

    /// The write that shows this gateway as live. etcd refuses it once the lease has ended.
    pub fn presence(&self, phase: Phase, lease: i64) -> Op {
        let presence = Presence {
            address: self.settings.advertise.clone(),
            phase,
            reads_format: rekey_store::FORMAT,
        };
        Op::put_leased(
            self.storage.layout.key(Control::Live(self.name.clone())),
            encode(&presence),
            lease,
        )
    }
}
