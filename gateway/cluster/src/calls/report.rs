//! What an operator asks about the cluster as a whole, and does to its gateways.

use std::collections::BTreeMap;
use std::time::Duration;

use rekey_engine::{EngineError, Status};
use rekey_store::StoreError;
use rekey_text::quote;
use tokio::task::JoinSet;

use super::Cluster;
use super::retry::Retry;
use crate::etcd::messages::{Compare, Op};
use crate::lock::locked;
use crate::node::EtcdMember;
use crate::peers::messages::{Answer, Call, Load};
use crate::storage::layout::Control;

/// A status is wanted most when some gateway is silent.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// A cluster as one of its gateways sees it.
#[derive(Clone, Debug)]
pub struct Report {
    /// The gateway that answered.
    pub gateway: String,
    /// What keeps the cluster from serving every group, if anything.
    pub problem: Option<String>,
    pub groups: usize,
    pub unowned_groups: usize,
    pub gateways: Vec<GatewayReport>,
    pub etcd: Vec<EtcdMember>,
}

/// One gateway of a cluster.
#[derive(Clone, Debug)]
pub struct GatewayReport {
    pub name: String,
    /// `serving`, `joining`, `drained` or `down`.
    pub state: String,
    /// Where members reach it.
    pub enrolment: Vec<String>,
    /// Those that it owns.
    pub groups: usize,
    /// `None` if it did not answer, and then the counts below are 0.
    pub version: Option<String>,
    pub members: u64,
    pub standby_groups: usize,
    pub standby_lag_epochs: u64,
    pub problem: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    #[error("this gateway is not in a cluster: its config has no [cluster] section")]
    NotClustered,
    #[error("the cluster has no gateway {name} (it has: {known})")]
    NoSuchGateway { name: String, known: String },
    #[error("no other gateway is serving, so the groups of \"{0}\" would have nowhere to go")]
    LastGateway(String),
    #[error("gateway \"{0}\" is running; stop it first")]
    Running(String),
    #[error("this needs a stored format that gateway \"{0}\" cannot read; upgrade it first")]
    OlderGateway(String),
    #[error(
        "this needs a new stored format, and gateway \"{0}\" is down and may not read it; start it, or run `rekeyctl cluster forget`"
    )]
    UnknownRelease(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Cluster {
    /// The engine's status, with the counts and the troubles of the whole cluster.
    pub async fn status(&self) -> Result<Status, EngineError> {
        let (own, loads) = (self.0.engine.status().await?, self.loads().await);
        let Report {
            groups, problem, ..
        } = self.describe(&loads);
        let loads = || loads.values().flatten();
        Ok(Status {
            groups,
            members: loads().map(|load| load.members).sum(),
            queued: loads().map(|load| load.queued).sum(),
            unsent_epochs: loads().map(|load| load.unsent_epochs).sum(),
            store_error: problem,
            ..own
        })
    }

    /// It works without etcd, from what this gateway last heard.
    pub async fn report(&self) -> Report {
        self.describe(&self.loads().await)
    }

    /// Moves a gateway's groups to the others, and gives it none until it is resumed. Answers once
    /// they are all served again.
    pub async fn drain(&self, gateway: Option<&str>) -> Result<(), ClusterError> {
        let (node, name) = (&self.0, self.known(gateway).await?);
        let has_successor = || {
            locked(&node.directory)
                .serving()
                .names()
                .any(|other| other != name)
        };
        if !has_successor() {
            return Err(ClusterError::LastGateway(name));
        }
        self.edit(
            Vec::new(),
            vec![Op::put(
                node.storage.layout.key(Control::Drained(name.clone())),
                "",
            )],
        )
        .await?;
        let (mut retry, mut fewest) = (Retry::new(node), usize::MAX);
        loop {
            let left = {
                let directory = locked(&node.directory);
                directory.owned_by(&name)
                    + directory.unowned()
                    + usize::from(!directory.drained.contains(&name))
            };
            if left == 0 {
                return Ok(());
            } else if !has_successor() {
                return Err(ClusterError::LastGateway(name));
            } else if left < fewest {
                (retry, fewest) = (Retry::new(node), left);
            }
            retry
                .again(format!(
                    "\"{name}\" is marked as drained, but {left} groups have not moved yet"
                ))
                .await?;
        }
    }

    /// Undoes a drain. The gateway's groups come back once it has read them.
    pub async fn resume(&self, gateway: Option<&str>) -> Result<(), ClusterError> {
        let name = self.known(gateway).await?;
        self.edit(
            Vec::new(),
            vec![Op::delete(
                self.0.storage.layout.key(Control::Drained(name.clone())),
            )],
        )
        .await?;
        self.see(|cluster| !locked(&cluster.0.directory).drained.contains(&name))
            .await
    }

    /// Takes a gateway that is gone for good out of the status and of new credentials.
    pub async fn forget(&self, gateway: Option<&str>) -> Result<(), ClusterError> {
        let (name, layout) = (self.known(gateway).await?, &self.0.storage.layout);
        let ops =
            [Control::Known, Control::Drained].map(|key| Op::delete(layout.key(key(name.clone()))));
        if !self
            .edit(
                vec![Compare::absent(layout.key(Control::Live(name.clone())))],
                ops.into(),
            )
            .await?
        {
            return Err(ClusterError::Running(name));
        }
        self.see(|cluster| !locked(&cluster.0.directory).known.contains_key(&name))
            .await
    }

    async fn edit(&self, conditions: Vec<Compare>, ops: Vec<Op>) -> Result<bool, StoreError> {
        Ok(self.0.storage.etcd.txn(conditions, ops).await?)
    }

    /// Waits until the directory shows an edit, so that a status that follows does.
    async fn see(&self, shows: impl Fn(&Self) -> bool) -> Result<(), ClusterError> {
        let mut retry = Retry::new(&self.0);
        while !shows(self) {
            retry
                .again("the change was made, and then undone".into())
                .await?;
        }
        Ok(())
    }

    /// With no name, this gateway.
    async fn known(&self, gateway: Option<&str>) -> Result<String, ClusterError> {
        Retry::new(&self.0).lease().await?;
        let (name, directory) = (gateway.unwrap_or(&self.0.name), locked(&self.0.directory));
        if directory.known.contains_key(name) {
            return Ok(name.to_owned());
        }
        let known: Vec<_> = directory.known.keys().map(String::as_str).collect();
        Err(ClusterError::NoSuchGateway {
            name: quote(name),
            known: known.join(", "),
        })
    }

    async fn loads(&self) -> BTreeMap<String, Result<Load, String>> {
        let mut asked = JoinSet::new();
        for (name, live) in locked(&self.0.directory).live.clone() {
            let node = self.0.clone();
            asked.spawn(async move {
                let answer = async {
                    match name == node.name {
                        true => Ok(super::serving::serve(&node, Call::Load).await),
                        false => {
                            node.peers
                                .ask(&name, &live.presence.address, &Call::Load)
                                .await
                        }
                    }
                };
                let load = match tokio::time::timeout(ANSWER_WITHIN, answer).await {
                    Ok(Ok(Ok(Answer::Load(load)))) => Ok(load),
                    Ok(Ok(Err(fault))) => Err(fault.to_string()),
                    Ok(Err(cause)) => Err(format!(
                        "it cannot be reached at {}: {cause}",
                        live.presence.address
                    )),
                    _ => Err(format!("it does not answer at {}", live.presence.address)),
                };
                (name, load)
            });
        }
        asked.join_all().await.into_iter().collect()
    }

    fn describe(&self, loads: &BTreeMap<String, Result<Load, String>>) -> Report {
        let (node, directory) = (&self.0, locked(&self.0.directory));
        let ours = locked(&node.addresses).trust.clone();
        let describe = |(name, addresses): (&String, &rekey_serve::Addresses)| {
            let answer = loads.get(name);
            let load = answer.and_then(|answer| answer.as_ref().ok());
            let Load {
                members,
                standby_groups,
                standby_lag_epochs,
                problem,
                ..
            } = load.cloned().unwrap_or_default();
            let conflict = addresses
                .trust
                .conflict(&ours, &node.name)
                .filter(|_| answer.is_some() && *name != node.name);
            GatewayReport {
                name: name.clone(),
                state: directory.state(name).to_owned(),
                enrolment: addresses.members.clone(),
                groups: directory.owned_by(name),
                version: load.map(|load| load.version.clone()),
                members,
                standby_groups,
                standby_lag_epochs,
                problem: answer
                    .and_then(|answer| answer.as_ref().err().cloned())
                    .or(problem)
                    .or(conflict.map(|(setting, cause)| format!("{setting}: {cause}"))),
            }
        };
        let (gateways, unowned_groups): (Vec<_>, _) = (
            directory.known.iter().map(describe).collect(),
            directory.unowned(),
        );
        let troubled = gateways.iter().find_map(|gateway| {
            Some(format!(
                "gateway \"{}\": {}",
                gateway.name,
                gateway.problem.as_ref()?
            ))
        });
        let unowned =
            (unowned_groups > 0).then(|| format!("{unowned_groups} groups have no owner"));
        Report {
            gateway: node.name.clone(),
            problem: node.owned.trouble().or(troubled).or(unowned),
            groups: directory.names.len(),
            unowned_groups,
            gateways,
            etcd: locked(&node.etcd_members).clone(),
        }
    }
}
