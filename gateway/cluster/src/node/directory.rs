//! This gateway's copy of who is in the cluster and who owns what. It may lag, so it only says
//! where to try; every step that matters is a transaction with conditions of its own.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rekey_serve::Addresses;
use rekey_store::{FORMAT, StoreError};
use rekey_wire::{GroupId, GroupName};

use crate::etcd::EtcdError;
use crate::etcd::messages::{KeyValue, WatchResponse};
use crate::lock::locked;
use crate::node::Node;
use crate::node::placement::Ranking;
use crate::storage::layout::{Control, Hold, Identity, Known, Layout, Phase, Presence, decode};

const PAUSE_AFTER_BREAK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Directory {
    /// It never falls, even if etcd's does.
    pub revision: i64,
    pub revocations: u64,
    store_format: u32,
    /// Every gateway that has joined and has not been forgotten.
    pub known: BTreeMap<String, Addresses>,
    /// The multicast source of each of those.
    pub sources: BTreeMap<String, Option<IpAddr>>,
    pub drained: BTreeSet<String>,
    pub live: BTreeMap<String, Live>,
    pub ids: BTreeMap<GroupName, GroupId>,
    pub names: HashMap<GroupId, GroupName>,
    pub owners: HashMap<GroupId, Owner>,
}

#[derive(Clone, Debug)]
pub struct Live {
    pub presence: Presence,
    pub lease: i64,
}

#[derive(Clone, Debug)]
pub struct Owner {
    pub hold: Hold,
    pub lease: i64,
    pub claimed_at: i64,
    pub written_at: i64,
}

impl Directory {
    /// The gateways that groups belong on.
    pub fn serving(&self) -> Ranking {
        Ranking::of(
            self.live
                .keys()
                .map(String::as_str)
                .filter(|name| self.state(name) == "serving"),
        )
    }

    /// The gateways that take a group with no owner. Rather than leave one unserved, a gateway that
    /// is drained or still cold does.
    pub fn takers(&self) -> Ranking {
        let staying = self
            .live
            .iter()
            .filter(|(_, live)| live.presence.phase != Phase::Leaving);
        let serving = Some(self.serving()).filter(|serving| serving.names().next().is_some());
        serving.unwrap_or_else(|| Ranking::of(staying.map(|(name, _)| name.as_str())))
    }

    /// As operators are told it.
    pub fn state(&self, gateway: &str) -> &'static str {
        match self.live.get(gateway).map(|live| live.presence.phase) {
            None | Some(Phase::Leaving) => "down",
            Some(_) if self.drained.contains(gateway) => "drained",
            Some(Phase::Joining) => "joining",
            Some(Phase::Serving) => "serving",
        }
    }

    pub fn owned_by(&self, gateway: &str) -> usize {
        self.owners
            .iter()
            .filter(|(id, owner)| owner.hold.holder == gateway && self.names.contains_key(id))
            .count()
    }

    pub fn unowned(&self) -> usize {
        self.names
            .keys()
            .filter(|id| !self.owners.contains_key(id))
            .count()
    }

    fn of(layout: &Layout, entries: &[KeyValue], revision: i64) -> Self {
        let mut directory = Self {
            revision,
            ..Self::default()
        };
        for entry in entries {
            directory.apply(layout, entry, false);
        }
        directory
    }

    /// The watch may have overtaken the read, and would not bring the same events again.
    fn replace_with(&mut self, read: Self) {
        if read.revision >= self.revision {
            *self = read;
        }
    }

    /// Returns whether it was more than a commit. A value that cannot be read counts as absent.
    fn apply(&mut self, layout: &Layout, entry: &KeyValue, deleted: bool) -> bool {
        self.revision = self.revision.max(entry.mod_revision);
        let KeyValue {
            lease,
            create_revision: claimed_at,
            mod_revision: written_at,
            ..
        } = *entry;
        match layout.parse(&entry.key) {
            Some(Control::Identity) => {
                self.store_format = decode(entry).map_or(0, |it: Identity| it.store_format);
            }
            Some(Control::Revocations) => self.revocations = decode(entry).unwrap_or(0),
            Some(Control::Drained(name)) if deleted => _ = self.drained.remove(&name),
            Some(Control::Drained(name)) => _ = self.drained.insert(name),
            Some(Control::Known(name)) => match decode(entry) {
                Ok(Known { addresses, source }) => {
                    self.sources.insert(name.clone(), source);
                    self.known.insert(name, addresses);
                }
                Err(_) => _ = (self.known.remove(&name), self.sources.remove(&name)),
            },
            Some(Control::Live(name)) => match decode(entry) {
                Ok(presence) => _ = self.live.insert(name, Live { presence, lease }),
                Err(_) => _ = self.live.remove(&name),
            },
            Some(Control::Group(name)) => {
                self.ids.remove(&name).and_then(|id| self.names.remove(&id));
                if let Ok(id) = decode(entry).map(GroupId) {
                    self.ids.insert(name.clone(), id);
                    self.names.insert(id, name);
                }
            }
            Some(Control::Owner(id)) => match decode(entry) {
                Ok(hold) => {
                    return self
                        .owners
                        .insert(
                            id,
                            Owner {
                                hold,
                                lease,
                                claimed_at,
                                written_at,
                            },
                        )
                        .is_none();
                }
                Err(_) => _ = self.owners.remove(&id),
            },
            _ => {}
        }
        true
    }
}

impl Node {
    /// Lets the engine know what it may write.
    pub(crate) fn tell_format(&self, store_format: u32) {
        drop(self.engine.set_current_format(store_format >= FORMAT));
    }

    /// A group's ID, from etcd itself.
    pub(crate) async fn look_up(&self, name: &GroupName) -> Result<Option<GroupId>, StoreError> {
        let entry = self
            .storage
            .etcd
            .get(self.storage.layout.key(Control::Group(name.clone())))
            .await?;
        entry.map(|entry| decode(&entry).map(GroupId)).transpose()
    }
}

/// Reads the directory anew, and returns its revision.
pub async fn load(node: &Node) -> Result<i64, EtcdError> {
    let layout = &node.storage.layout;
    let (entries, revision) = node.control.list(layout.control()).await?;
    let read = Directory::of(layout, &entries, revision);
    let mut directory = locked(&node.directory);
    directory.replace_with(read);
    node.tell_format(directory.store_format);
    drop(directory);
    node.changed.send_replace(());
    Ok(revision)
}

/// Keeps the directory up to date, for ever.
pub async fn follow(node: Arc<Node>) {
    loop {
        if let Err(cause) = follow_until_break(&node).await {
            tracing::debug!(%cause, "the watch on etcd broke");
        }
        tokio::time::sleep(PAUSE_AFTER_BREAK).await;
    }
}

async fn follow_until_break(node: &Node) -> Result<(), EtcdError> {
    let layout = &node.storage.layout;
    let (mut replies, mut moved) = node
        .control
        .watch(layout.control(), load(node).await? + 1)
        .await?;
    loop {
        let reply: Option<WatchResponse> = tokio::select! {
            reply = replies.next() => reply?,
            _ = moved.changed() => None,
        };
        let Some(reply) = reply.filter(|reply| !reply.canceled) else {
            return Ok(());
        };
        let (mut directory, mut changed) = (locked(&node.directory), false);
        let was_live = directory.live.contains_key(&node.name);
        let format = directory.store_format;
        for event in &reply.events {
            node.control.saw(event.kv.mod_revision);
            changed |= directory.apply(layout, &event.kv, event.deleted);
        }
        if directory.store_format != format {
            node.tell_format(directory.store_format);
        }
        if was_live && !directory.live.contains_key(&node.name) {
            node.check_lease.notify_one();
        }
        if changed {
            node.changed.send_replace(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_read_does_not_undo_what_the_watch_has_brought() {
        let layout = Layout {
            prefix: "/rekeyd/".into(),
        };
        let drained = |name: &str, mod_revision| KeyValue {
            key: layout.key(Control::Drained(name.into())),
            mod_revision,
            ..KeyValue::default()
        };
        let read = |revision| Directory::of(&layout, &[drained("a", 4)], revision);
        let mut held = read(5);
        held.apply(&layout, &drained("b", 6), false);
        held.apply(&layout, &drained("a", 7), true);

        held.replace_with(read(5));
        assert_eq!(
            (held.revision, &held.drained),
            (7, &["b".to_owned()].into())
        );
        held.replace_with(read(9));
        assert_eq!(
            (held.revision, &held.drained),
            (9, &["a".to_owned()].into())
        );
    }
}
