//! Questions that every group of the cluster must answer. They wait for groups that are moving.

use std::collections::{BTreeMap, BTreeSet};

use rekey_engine::{EngineError, GroupInfo, Membership};
use rekey_wire::{GroupId, GroupName, MemberName};

use super::Cluster;
use super::retry::Retry;
use crate::peers::messages::{Answer, Call, Found, Shown};

/// The groups that a question is about; `None` for all. No other is waited for, or named in an error.
type Among<'a> = Option<&'a BTreeSet<GroupName>>;

impl Cluster {
    /// Every group, by name.
    pub async fn list(&self, among: Among<'_>) -> Result<Vec<GroupInfo>, EngineError> {
        self.ask_every_group(Call::List, among, |answer, found| {
            if let Answer::Groups(groups) = answer {
                found.extend(groups.into_iter().map(|Shown(group)| (group.id, group)));
            }
        })
        .await
    }

    /// Where a name stands with each group.
    pub async fn find(
        &self,
        name: MemberName,
        among: Among<'_>,
    ) -> Result<Vec<Membership>, EngineError> {
        self.ask_every_group(Call::Find(name), among, |answer, found| {
            if let Answer::Found(groups) = answer {
                found.extend(groups.into_iter().map(|Found(one)| (one.id, one)));
            }
        })
        .await
    }

    /// In order of the groups' names. `take_in` files one gateway's answer by group.
    async fn ask_every_group<T>(
        &self,
        call: Call,
        among: Among<'_>,
        take_in: fn(Answer, &mut BTreeMap<GroupId, T>),
    ) -> Result<Vec<T>, EngineError> {
        let (mut retry, mut found) = (Retry::new(&self.0), BTreeMap::new());
        retry.lease().await?;
        let mut wanted = self.stored_groups().await?;
        wanted.retain(|name, _| among.is_none_or(|among| among.contains(name)));
        loop {
            let mut trouble = String::new();
            for (_, answer) in self.ask_all(call.clone()).await {
                match answer {
                    Ok(answer) => take_in(answer, &mut found),
                    Err(fault) => trouble = format!(" ({fault})"),
                }
            }
            if wanted.values().any(|id| !found.contains_key(id)) {
                let listed = self.stored_groups().await?;
                wanted.retain(|name, id| listed.get(name) == Some(id));
            }
            let Some((name, _)) = wanted.iter().find(|(_, id)| !found.contains_key(id)) else {
                return Ok(wanted.values().filter_map(|id| found.remove(id)).collect());
            };
            let cause = format!("no gateway that can be reached serves group \"{name}\"{trouble}");
            retry.again(cause).await?;
        }
    }
}
