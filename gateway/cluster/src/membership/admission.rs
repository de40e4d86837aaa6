//! Whether a gateway may join: its keys, its format, its multicast settings and its name.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use rekey_store::{Embedded, FORMAT, MasterKey, OpenError, StoreError};

use crate::error::SetupError;
use crate::etcd::EtcdError;
use crate::etcd::messages::{Compare, Op, RangeRequest};
use crate::lock::locked;
use crate::membership::others;
use crate::nesting;
use crate::node::Node;
use crate::node::SharedSettings;
use crate::record::{Record, has_state};
use crate::settings::Params;
use crate::storage::Storage;
use crate::storage::layout::{Control, Identity, LAYOUT, Phase, decode, encode};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// A setting, and what is wrong with it.
    #[error("{0}: {1}")]
    Setting(String, String),
    #[error("a gateway of this name is running already; give each its own")]
    NameTaken,
    #[error(
        "gateway \"{name}\" is reached at {address} too, so each would call itself; give each gateway a cluster.listen that the other machines reach"
    )]
    AddressTaken { name: String, address: String },
    /// Another gateway came or went meanwhile.
    #[error("the cluster keeps changing")]
    Raced,
    #[error(transparent)]
    Etcd(#[from] EtcdError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Setup(#[from] SetupError),
}

impl Refusal {
    fn setting(key: &str, cause: impl ToString) -> Self {
        Self::Setting(key.to_owned(), cause.to_string())
    }

    pub fn into_error(self) -> SetupError {
        match self {
            Self::Setting(key, cause) => SetupError::wrong(&key, cause),
            // An election prolongs the lease of a gateway that crashed, so it is worth trying again.
            Self::NameTaken => SetupError::unavailable("cluster.name", self),
            Self::AddressTaken { .. } => SetupError::wrong("cluster.listen", self),
            Self::Etcd(error) => error.into(),
            Self::Setup(error) => error,
            _ => SetupError::unavailable("cluster.etcd", self),
        }
    }
}

/// The identity of a cluster that `params` founds.
pub fn new_identity(params: &Params<'_>) -> Identity {
    Identity {
        layout: LAYOUT,
        store_format: FORMAT,
        cluster: hex::encode(rand::random::<[u8; 8]>()),
        master_key_check: hex::encode(params.master_key.check()),
        public_key: hex::encode(params.public_key.0),
        replaces: None,
    }
}

/// Founds the cluster if the prefix is unused.
pub async fn check_shared_settings(
    storage: &Storage,
    params: &Params<'_>,
) -> Result<SharedSettings, SetupError> {
    let record = Record::read(params.store_folder)?;
    let identity = read_or_found(storage, params, record.as_ref())
        .await
        .and_then(|theirs| check(params, theirs));
    let engine = params.engine;
    // Settings that the first release lacks go with those that it compares, unless they are unset.
    let mut address = engine.addresses.first.ip().to_string();
    if let Some(data) = engine.addresses.first_data {
        address += &format!(" with data_address {data}");
    }
    let mut lanes = engine.addresses.lanes.to_string();
    if engine.lane_slots != rekey_engine::Settings::default().lane_slots {
        lanes += &format!(" with lane_slots {}", engine.lane_slots);
    }
    let multicast = [
        ("address", address),
        ("port", engine.addresses.first.port().to_string()),
        ("lanes", lanes),
        ("sets", engine.addresses.sets.to_string()),
        ("mtu", engine.send.mtu.to_string()),
        ("parity", engine.parity.to_string()),
    ];
    Ok(SharedSettings {
        is_returning: record.is_some(),
        identity: identity.map_err(Refusal::into_error)?,
        multicast: multicast
            .into_iter()
            .map(|(key, value)| (format!("multicast.{key}"), value))
            .collect(),
    })
}

async fn read_or_found(
    storage: &Storage,
    params: &Params<'_>,
    record: Option<&Record>,
) -> Result<Identity, Refusal> {
    let Storage { etcd, layout, .. } = storage;
    let key = layout.key(Control::Identity);
    let mut read = etcd.range(&RangeRequest::key(key.clone())).await?;
    if record.is_some_and(|record| read.header.revision < record.revision) {
        // The read may only have been stale.
        etcd.get_through_log(key.clone()).await?;
        read = etcd.range(&RangeRequest::key(key.clone())).await?;
    }
    let stored: Option<Identity> = read.kvs.first().map(decode).transpose()?;
    // A store that cannot be read is no reason to stay out of a cluster that exists.
    if has_own_groups(params).or_else(|cause| stored.as_ref().map(|_| false).ok_or(cause))? {
        let cause = "this gateway has state of its own, which the cluster would leave behind; move it in with `rekeyd cluster import`, or move the folder away";
        return Err(Refusal::setting("store.folder", cause));
    }
    // A later layout's identity may not say which cluster it is.
    let is_newer = stored
        .as_ref()
        .is_some_and(|stored| stored.layout != LAYOUT);
    let objection = record
        .and_then(|record| record.objection(&layout.prefix, stored.as_ref(), read.header.revision));
    if let Some(cause) = objection.filter(|_| !is_newer) {
        return Err(Refusal::setting("cluster.prefix", cause));
    }
    if let Some(identity) = stored {
        return Ok(identity);
    }
    nesting::check(storage, None).await?;
    etcd.txn(
        vec![Compare::empty(layout.control())],
        vec![Op::put(key.clone(), encode(&new_identity(params)))],
    )
    .await?;
    let unfinished =
        "an import or a restore into this prefix is running, or broke off and must be run again";
    Ok(decode(&etcd.get(key).await?.ok_or_else(|| {
        Refusal::setting("cluster.prefix", unfinished)
    })?)?)
}

fn has_own_groups(params: &Params<'_>) -> Result<bool, Refusal> {
    let store = match Embedded::open(params.store_folder, params.master_key) {
        Ok(store) => store,
        // The second is what `init` made before the cluster's keys were copied in.
        Err(OpenError::Missing(_) | OpenError::WrongKey(..)) => return Ok(false),
        Err(cause) => return Err(Refusal::setting("store.folder", cause)),
    };
    Ok(has_state(&store)?)
}

pub fn check(params: &Params<'_>, theirs: Identity) -> Result<Identity, Refusal> {
    check_format(&theirs)?;
    check_master_key(params.master_key, &theirs)?;
    if theirs.public_key != hex::encode(params.public_key.0) {
        let cause = "wrong signing key: members trust a different one; copy it from one of the cluster's gateways, or run `rekeyd rotate-key signing` again if that broke off";
        return Err(Refusal::setting("pki.signing_key", cause));
    }
    Ok(theirs)
}

pub fn check_format(theirs: &Identity) -> Result<(), Refusal> {
    let (layout, format) = (theirs.layout, theirs.store_format);
    if layout != LAYOUT || !(1..=FORMAT).contains(&format) {
        let cause = format!(
            "the cluster has format {layout}.{format}, and this rekeyd reads {LAYOUT}.{FORMAT}: use a newer rekeyd"
        );
        return Err(Refusal::setting("cluster.prefix", cause));
    }
    Ok(())
}

pub fn check_master_key(ours: &MasterKey, theirs: &Identity) -> Result<(), Refusal> {
    // A key's ID is the start of its check.
    let cause = match theirs.master_keys_in_rotation() {
        None if theirs.master_key_check == hex::encode(ours.check()) => return Ok(()),
        None => format!(
            "wrong master key: the cluster has key {:.16}, and this is key {}; copy it from one of its gateways, or run `rekeyd rotate-key master` again if that broke off",
            theirs.master_key_check,
            ours.id()
        ),
        Some((old, new)) => format!(
            "the rotation from key {old:.16} to key {new:.16} is running, or broke off and must be run again where it began"
        ),
    };
    Err(Refusal::setting("store.master_key", cause))
}

/// The transaction that enters this gateway as live, but for its lease.
pub struct Entry {
    conditions: Vec<Compare>,
    ops: Vec<Op>,
}

impl Entry {
    pub async fn prepare(node: &Node) -> Result<Self, Refusal> {
        let (etcd, layout) = (&node.control, &node.storage.layout);
        let seen = locked(&node.directory).revision;
        let identity = etcd
            .range(&RangeRequest::key(layout.key(Control::Identity)))
            .await?;
        let ours = &node.shared.identity;
        let is_ours = |theirs: Identity| {
            (ours.store_format..=FORMAT).contains(&theirs.store_format)
                && *ours
                    == Identity {
                        store_format: ours.store_format,
                        ..theirs
                    }
        };
        let is_rotated = |theirs: Identity| {
            let keys = (&theirs.master_key_check, &theirs.public_key);
            theirs.cluster == ours.cluster && keys != (&ours.master_key_check, &ours.public_key)
        };
        if (identity.kvs.iter()).any(|stored| decode(stored).is_ok_and(is_rotated)) {
            let cause = "the cluster's keys have been rotated; give this gateway the new ones, and start it again";
            return Err(Refusal::setting("cluster.prefix", cause));
        }
        let stored = identity
            .kvs
            .first()
            .filter(|stored| decode(stored).is_ok_and(is_ours));
        let Some(stored) = stored.filter(|_| !is_rolled_back(node, seen, identity.header.revision))
        else {
            let cause = "etcd has lost data or been rolled back, so serving from it would use old keys again; restore a backup into a new prefix";
            return Err(Refusal::setting("cluster.prefix", cause));
        };
        node.tell_format(decode::<Identity>(stored)?.store_format);
        let live = layout.key(Control::Live(node.name.clone()));
        if etcd.get(live.clone()).await?.is_some() {
            return Err(Refusal::NameTaken);
        }
        others::check(node).await?;
        let mut conditions = vec![
            Compare::written_at(stored.key.clone(), stored.mod_revision),
            Compare::absent(live),
        ];
        let mut ops = vec![node.known(locked(&node.addresses).clone())];

        // The multicast settings can change only while no gateway runs.
        let key = layout.key(Control::Multicast);
        let agreed = etcd.get(key.clone()).await?;
        conditions.push(Compare::written_at(
            key.clone(),
            agreed.as_ref().map_or(0, |agreed| agreed.mod_revision),
        ));
        let agreed: BTreeMap<String, String> =
            agreed.as_ref().map(decode).transpose()?.unwrap_or_default();
        if let Some((setting, ours)) = node
            .shared
            .multicast
            .iter()
            .find(|&(setting, ours)| agreed.get(setting) != Some(ours))
        {
            if let Some(theirs) = agreed.get(setting)
                && !etcd
                    .range(&RangeRequest::span(layout.live(), 1))
                    .await?
                    .kvs
                    .is_empty()
            {
                let cause = format!(
                    "it is {ours} here and {theirs} on the cluster's other gateways; to change it, stop them all first"
                );
                return Err(Refusal::Setting(setting.clone(), cause));
            }
            conditions.push(Compare::empty(layout.live()));
            ops.push(Op::put(key, encode(&node.shared.multicast)));
        }
        Ok(Self { conditions, ops })
    }

    pub async fn make(mut self, node: &Node, lease: i64) -> Result<(), Refusal> {
        self.ops.push(node.presence(Phase::Joining, lease));
        node.control
            .txn(self.conditions, self.ops)
            .await?
            .then_some(())
            .ok_or(Refusal::Raced)
    }
}

/// `read` is the revision of a linearizable read that began after `seen` was seen. The verdict
/// stands for good, since other writes soon take the revision past `seen` again.
pub fn is_rolled_back(node: &Node, seen: i64, read: i64) -> bool {
    node.rolled_back.fetch_or(read < seen, Ordering::Relaxed) || read < seen
}
