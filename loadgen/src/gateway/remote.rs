//! A gateway that runs elsewhere on this machine, driven through its admin API.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use rekey_admin::{Client, ClientError, Group, Outcome, Role};
use rekey_engine::Changes;
use rekey_member::probe::{self, Faults};
use rekey_member::{Credential, Events, Member, Options};
use rekey_wire::GroupName;

use super::unexpected_outcome;
use crate::failure::{Failure, failed, usage};
use crate::plan::Plan;

/// Each call in flight is a connection, and the operator's own calls must still find room.
pub const CALLS_AT_ONCE: usize = 64;
/// Up to this many groups are asked for one by one. The whole list may be long with others' groups.
const FEW_GROUPS: usize = 4;

pub struct Remote {
    pub client: Client,
    /// Random, and the start of the names of this run's groups and probes.
    pub prefix: String,
    credential_lifetime: Duration,
    /// They are never written anywhere.
    credentials: Mutex<HashMap<String, Credential>>,
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        if matches!(error, ClientError::Input(_)) {
            usage(error)
        } else {
            failed(error)
        }
    }
}

impl Remote {
    pub async fn connect(config: &Path, plan: &Plan) -> Result<Self, Failure> {
        let client = Client::from_config(config)?;
        if !client.status().await?.can_issue && plan.probes > 0 {
            return Err(usage(
                "the gateway cannot issue credentials for probes, as it has no CA key; use --probes 0",
            ));
        }
        Ok(Self {
            client,
            prefix: format!("loadgen-{:08x}-", rand::random::<u32>()),
            credential_lifetime: 2 * plan.duration + Duration::from_secs(86_400),
            credentials: Mutex::default(),
        })
    }

    pub fn change(
        &self,
        group: GroupName,
        changes: Changes,
    ) -> impl Future<Output = Result<u64, Failure>> + use<> {
        let client = self.client.clone();
        async move {
            let names = |adding| {
                changes
                    .iter()
                    .filter(|&(_, adds)| adds == adding)
                    .map(|(name, _)| name)
                    .collect()
            };
            let [evict, add]: [Vec<_>; 2] = [false, true].map(names);
            let changed = client.change(&group, &evict, &add).await?;
            match changed
                .evict
                .iter()
                .chain(&changed.add)
                .find(|outcome| !matches!(outcome, Outcome::Added | Outcome::Evicted))
            {
                Some(outcome) => Err(unexpected_outcome(outcome)),
                None => Ok(changed.epoch),
            }
        }
    }

    pub async fn issue(&self, name: &str) -> Result<(), Failure> {
        let holder = name.parse().map_err(failed)?;
        let issued = self
            .client
            .issue(&holder, Role::Member, Some(self.credential_lifetime))
            .await?;
        self.credentials
            .lock()
            .map_err(failed)?
            .insert(name.to_owned(), issued.credential);
        Ok(())
    }

    pub fn enrol(
        &self,
        group: GroupName,
        name: &str,
        options: Options,
        faults: Faults,
    ) -> impl Future<Output = Result<(Member, Events), Failure>> + use<> {
        let credential = self
            .credentials
            .lock()
            .ok()
            .and_then(|issued| issued.get(name).cloned());
        async move {
            let credential = credential.ok_or_else(|| failed("it has no credential"))?;
            probe::connect(&credential, group.as_str(), &options, faults)
                .await
                .map_err(failed)
        }
    }

    /// The groups of these names, which are all of this run's and in order.
    pub async fn groups(&self, names: &[GroupName]) -> Result<Vec<Group>, Failure> {
        if names.len() <= FEW_GROUPS {
            return Ok(stream::iter(names)
                .then(|name| self.client.group(name))
                .try_collect()
                .await?);
        }
        self.own_groups().await
    }

    /// Goes on until none is listed, since a creation that was interrupted may still take effect.
    pub async fn remove_groups(&self) -> Result<(), Failure> {
        loop {
            let groups = self.own_groups().await?;
            if groups.is_empty() {
                return Ok(());
            }
            let delete = async |group: Group| {
                Ok(self
                    .client
                    .delete_group(&group.name.parse().map_err(failed)?)
                    .await?)
            };
            let deletions = stream::iter(groups)
                .map(delete)
                .buffer_unordered(CALLS_AT_ONCE);
            let deleted: Result<(), Failure> = deletions.try_collect().await;
            deleted?;
        }
    }

    async fn own_groups(&self) -> Result<Vec<Group>, Failure> {
        let mut groups = self.client.groups().await?;
        groups.retain(|group| group.name.starts_with(&self.prefix));
        Ok(groups)
    }
}
