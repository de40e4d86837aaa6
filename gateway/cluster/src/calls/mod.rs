//! Takes each call to the gateway that owns its group, and makes it again if the group moves.
//!
//! A call whose answer was lost is made again too. That is safe because adding, evicting and
//! rotating twice leave the same members as doing so once.

mod every_group;
mod format;
mod listener;
mod report;
mod retry;
mod revoking;
mod serving;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rekey_engine::{
    Applicant, Applied, Changes, EngineError, GroupInfo, GroupSettings, MemberPage, MemberQuery,
    SettingsChange,
};
use rekey_keytree::Scheme;
use rekey_serve::Addresses;
use rekey_store::backup::{self, BackupError};
use rekey_store::{SharedStore, StoreError};
use rekey_wire::{GroupId, GroupName, Refusal, enrol};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub use self::listener::listen;
pub use self::report::{ClusterError, GatewayReport, Report};
use self::retry::{LONGEST_PAUSE, Retry};
use crate::lock::locked;
use crate::node::Node;
use crate::node::directory::Live;
use crate::node::revocations;
use crate::peers::messages::{Action, Answer, Call, Fault};
use crate::storage::Updates;
use crate::storage::layout::{Control, decode};

/// The cluster as any of its gateways offers it. Its calls are those of an engine.
#[derive(Clone)]
pub struct Cluster(pub(crate) Arc<Node>);

impl Cluster {
    /// The group goes to the gateway that has the fewest. Settings need
    /// [`Self::require_current_format`] first.
    pub async fn create_group_with(
        &self,
        name: GroupName,
        scheme: Scheme,
        open: bool,
        settings: GroupSettings,
    ) -> Result<GroupInfo, EngineError> {
        let (scheme, mut retry, mut tried) = (scheme.served()?, Retry::new(&self.0), Vec::new());
        retry.lease().await?;
        loop {
            match self.0.look_up(&name).await? {
                Some(id) if tried.contains(&id) => return self.show(name).await,
                Some(_) => return Err(EngineError::GroupExists(name)),
                None => {}
            }
            let home = {
                let directory = locked(&self.0.directory);
                let takers = directory.takers();
                let emptiest = takers
                    .names()
                    .min_by_key(|name| (directory.owned_by(name), rand::random::<u32>()));
                emptiest.map(|gateway| (gateway.to_owned(), takers.id_for(gateway)))
            };
            let Some((gateway, id)) = home else {
                retry.again("every gateway is stopping".into()).await?;
                continue;
            };
            tried.push(id);
            match self
                .ask(
                    &gateway,
                    Call::Create {
                        id: id.0,
                        name: name.clone(),
                        scheme,
                        open,
                        settings,
                    },
                )
                .await
            {
                Ok(answer) => return shown(answer),
                Err(fault) => retry.after(fault, &name).await?,
            }
        }
    }

    pub async fn show(&self, name: GroupName) -> Result<GroupInfo, EngineError> {
        shown(self.act(&name, Action::Show).await?)
    }

    /// It needs [`Self::require_current_format`] first.
    pub async fn set_group(
        &self,
        name: GroupName,
        change: SettingsChange,
    ) -> Result<GroupInfo, EngineError> {
        shown(self.act(&name, Action::Set(Box::new(change))).await?)
    }

    pub async fn rotate(&self, name: GroupName) -> Result<GroupInfo, EngineError> {
        shown(self.act(&name, Action::Rotate).await?)
    }

    pub async fn delete_group(&self, name: GroupName) -> Result<(), EngineError> {
        self.act(&name, Action::Delete).await.map(drop)
    }

    pub async fn member_page(
        &self,
        group: GroupName,
        query: MemberQuery,
    ) -> Result<MemberPage, EngineError> {
        let action = match query {
            MemberQuery::ALL => Action::Members,
            query => Action::MemberPage(query),
        };
        match self.act(&group, action).await? {
            Answer::Members(names) => Ok(MemberPage {
                names,
                next_slot: None,
            }),
            Answer::MemberPage(page) => Ok(page),
            _ => Err(mismatch()),
        }
    }

    pub async fn change(&self, group: GroupName, changes: Changes) -> Result<Applied, EngineError> {
        if changes.len() > Changes::MAX {
            return Err(EngineError::TooManyNames(Changes::MAX));
        }
        match self.act(&group, Action::Change(changes)).await? {
            Answer::Applied(applied) => Ok(applied),
            _ => Err(mismatch()),
        }
    }

    /// Keys leave only the owner, so a member is sent on rather than forwarded.
    pub async fn enrol(
        &self,
        who: Applicant,
        request: enrol::Request,
    ) -> Result<enrol::Reply, EngineError> {
        match self.0.engine.enrol(who, request).await {
            // Members take "no such group" as final, so only etcd itself may say it.
            Err(EngineError::NoSuchGroup(name)) => {
                self.0.owned.lease()?;
                let listed = locked(&self.0.directory).ids.contains_key(&name);
                let exists = listed || self.0.look_up(&name).await?.is_some();
                Ok(enrol::Reply::Refused(if exists {
                    Refusal::NotServedHere
                } else {
                    Refusal::NoSuchGroup
                }))
            }
            reply => reply,
        }
    }

    /// Fails unless this gateway has a lease, and so has heard of every revocation that was answered.
    pub async fn require_lease(&self) -> Result<(), EngineError> {
        Retry::new(&self.0).lease().await?;
        Ok(revocations::require_all(&self.0)?)
    }

    /// For values that any gateway writes. They need [`Self::require_current_format`] first.
    pub fn shared_store(&self) -> Arc<dyn SharedStore> {
        Arc::new(Updates(self.0.storage.clone()))
    }

    /// The addresses for a new credential: this gateway's, then those of all the others.
    pub async fn addresses(&self) -> Result<Addresses, EngineError> {
        self.require_lease().await?;
        revocations::learn(&self.0).await?;
        let mut all = locked(&self.0.addresses).clone();
        for (_, other) in locked(&self.0.directory)
            .known
            .iter()
            .filter(|(name, _)| **name != self.0.name)
        {
            for (all, more) in [
                (&mut all.members, &other.members),
                (&mut all.admins, &other.admins),
            ] {
                let new: Vec<_> = more
                    .iter()
                    .filter(|address| !all.contains(address))
                    .cloned()
                    .collect();
                all.extend(new);
                all.truncate(rekey_wire::Credential::MAX_GATEWAYS);
            }
        }
        Ok(all)
    }

    /// The gateways that hold a lease, as last heard.
    pub fn live_gateways(&self) -> Vec<String> {
        locked(&self.0.directory).live.keys().cloned().collect()
    }

    /// After a reload. The balancer tells the other gateways.
    pub fn set_addresses(&self, own: Addresses) {
        *locked(&self.0.addresses) = own;
    }

    /// Writes the whole cluster as of one revision, in the form of a single gateway's backup. It blocks.
    pub fn back_up(&self, out: &mut dyn std::io::Write) -> Result<(), BackupError> {
        let now = std::time::SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default();
        backup::write(
            &crate::storage::View::new(self.0.storage.clone()),
            &self.0.master,
            now,
            out,
        )
    }

    /// The live gateways and the groups, from etcd itself.
    pub(crate) async fn list_stored(
        &self,
    ) -> Result<(BTreeSet<String>, BTreeMap<GroupName, GroupId>), StoreError> {
        let (etcd, layout) = (&self.0.storage.etcd, &self.0.storage.layout);
        let mut gateways = BTreeSet::new();
        for entry in etcd.list(layout.live()).await?.0 {
            if let Some(Control::Live(name)) = layout.parse(&entry.key) {
                gateways.insert(name);
            }
        }
        Ok((gateways, self.stored_groups().await?))
    }

    async fn stored_groups(&self) -> Result<BTreeMap<GroupName, GroupId>, StoreError> {
        let (etcd, layout) = (&self.0.storage.etcd, &self.0.storage.layout);
        let mut groups = BTreeMap::new();
        for entry in etcd.list(layout.groups()).await?.0 {
            if let Some(Control::Group(name)) = layout.parse(&entry.key) {
                groups.insert(name, GroupId(decode(&entry)?));
            }
        }
        Ok(groups)
    }

    /// Asks all live gateways side by side, this one included.
    pub(crate) async fn ask_all(&self, call: Call) -> Vec<(String, Result<Answer, Fault>)> {
        let mut asked = JoinSet::new();
        for gateway in locked(&self.0.directory).live.keys().cloned() {
            let (cluster, call) = (self.clone(), call.clone());
            asked.spawn(async move {
                let answer = cluster.ask(&gateway, call).await;
                (gateway, answer)
            });
        }
        asked.join_all().await
    }

    /// The wait ends with the other gateway's lease or with ours, since a paused one never answers.
    pub(crate) async fn ask(&self, gateway: &str, call: Call) -> Result<Answer, Fault> {
        let node = &self.0;
        if gateway == node.name {
            return serving::serve(node, call).await;
        }
        let gone = || Fault::Elsewhere(format!("gateway \"{gateway}\" has left the cluster"));
        let live = || locked(&node.directory).live.get(gateway).cloned();
        let Live { presence, lease } = live().ok_or_else(gone)?;
        let hopeless = async {
            loop {
                sleep(LONGEST_PAUSE).await;
                match Retry::new(node).lease().await {
                    Err(cause) => return Fault::Elsewhere(cause.to_string()),
                    Ok(()) if live().is_none_or(|live| live.lease != lease) => return gone(),
                    Ok(()) => {}
                }
            }
        };
        tokio::select! {
            answer = node.peers.ask(gateway, &presence.address, &call) => answer.unwrap_or_else(|cause| {
                Err(Fault::Elsewhere(format!("cannot reach gateway \"{gateway}\" at {}: {cause}", presence.address)))
            }),
            fault = hopeless => Err(fault),
        }
    }

    async fn act(&self, name: &GroupName, action: Action) -> Result<Answer, EngineError> {
        let (node, mut retry, mut asked) = (&self.0, Retry::new(&self.0), None);
        retry.lease().await?;
        loop {
            let (id, owner) = {
                let directory = locked(&node.directory);
                let id = directory.ids.get(name).copied();
                (id, id.and_then(|id| directory.owners.get(&id).cloned()))
            };
            let id = match id {
                Some(id) => Some(id),
                None => self.0.look_up(name).await?,
            };
            // The group that an earlier attempt went to is gone, which may be that attempt's doing.
            if matches!(action, Action::Delete) && asked.is_some_and(|asked| Some(asked) != id) {
                return Ok(Answer::Done);
            }
            let id = id.ok_or_else(|| EngineError::NoSuchGroup(name.clone()))?;
            let Some(owner) = owner else {
                retry
                    .again(format!(
                        "no gateway has taken group \"{name}\"; their logs say why"
                    ))
                    .await?;
                continue;
            };
            asked = Some(id);
            node.storage
                .metrics
                .forwarded
                .inc_by((owner.hold.holder != node.name).into());
            match self
                .ask(
                    &owner.hold.holder,
                    Call::Group {
                        id: id.0,
                        name: name.clone(),
                        claimed_at: owner.claimed_at,
                        action: action.clone(),
                    },
                )
                .await
            {
                Ok(answer) => return Ok(answer),
                Err(fault) => retry.after(fault, name).await?,
            }
        }
    }
}

fn shown(answer: Answer) -> Result<GroupInfo, EngineError> {
    match answer {
        Answer::Group(shown) => Ok(shown.0),
        _ => Err(mismatch()),
    }
}

fn mismatch() -> EngineError {
    StoreError::Unavailable("the owner's answer does not fit the call".into()).into()
}
