//! Carries out a call that has reached the right gateway. Nothing here passes a call on.

use std::sync::Arc;

use rekey_engine::EngineError;
use rekey_keytree::Scheme;
use rekey_wire::{GroupId, GroupName};

use crate::node::Node;
use crate::node::ownership::Stage;
use crate::node::revocations;
use crate::peers::messages::{Action, Answer, Call, Fault, Found, Load, Shown};

pub async fn serve(node: &Arc<Node>, call: Call) -> Result<Answer, Fault> {
    let needs_lease = !matches!(call, Call::Load);
    let lease = || match node.owned.trouble() {
        Some(cause) if needs_lease => Err(Fault::Elsewhere(format!(
            "gateway \"{}\": {cause}",
            node.name
        ))),
        _ => Ok(()),
    };
    lease()?;
    let answer = carry_out(node, call).await;
    answer.or_else(|fault| lease().and(Err(fault)))
}

async fn carry_out(node: &Arc<Node>, call: Call) -> Result<Answer, Fault> {
    let engine = &node.engine;
    Ok(match call {
        Call::Create {
            id,
            name,
            scheme,
            open,
            settings,
        } => {
            // A task of its own sees the ownership through even if the caller hangs up.
            let created = node.runtime.spawn(create(
                node.clone(),
                GroupId(id),
                name,
                scheme,
                open,
                settings,
            ));
            created.await.map_err(|_| EngineError::Stopped)??
        }
        Call::Group {
            id,
            name,
            claimed_at,
            action,
        } => {
            let is_served = node.owned.get(GroupId(id)).is_some_and(|ownership| {
                ownership.name == name
                    && ownership.claimed_at() == claimed_at
                    && ownership.stage() == Stage::Serving
            });
            if !is_served {
                return Err(Fault::moving());
            }
            match action {
                Action::Show => Answer::Group(Shown(engine.show(name).await?).into()),
                Action::Set(change) => {
                    Answer::Group(Shown(engine.set_group(name, *change).await?).into())
                }
                Action::Rotate => Answer::Group(Shown(engine.rotate(name).await?).into()),
                Action::Delete => engine.delete_group(name).await.map(|()| Answer::Done)?,
                Action::Members => Answer::Members(engine.members(name).await?),
                Action::MemberPage(query) => {
                    Answer::MemberPage(engine.member_page(name, query).await?)
                }
                Action::Change(changes) => Answer::Applied(engine.change(name, changes).await?),
            }
        }
        Call::List => {
            let mut groups = engine.list().await?;
            groups.retain(|group| serves(node, group.id));
            Answer::Groups(groups.into_iter().map(Shown).collect())
        }
        Call::Find(name) => {
            let mut found = engine.find(name).await?;
            found.retain(|membership| serves(node, membership.id));
            Answer::Found(found.into_iter().map(Found).collect())
        }
        Call::Load => {
            let (status, metrics) = (engine.status().await?, &node.storage.metrics);
            Answer::Load(Load {
                version: env!("CARGO_PKG_VERSION").to_owned(),
                members: status.members,
                queued: status.queued,
                unsent_epochs: status.unsent_epochs,
                standby_groups: metrics.standby_groups.get() as usize,
                standby_lag_epochs: metrics.standby_lag.get() as u64,
                problem: (node.owned.trouble())
                    .or(revocations::require_all(node)
                        .err()
                        .map(|damage| damage.to_string()))
                    .or(status.problem()),
            })
        }
        Call::ApplyRevocations => Answer::Applying(revocations::apply(node).await?),
    })
}

fn serves(node: &Node, id: GroupId) -> bool {
    let ownership = node.owned.get(id);
    ownership.is_some_and(|ownership| ownership.stage() == Stage::Serving)
}

/// The group's first write also lists its name, on condition that no group has it.
async fn create(
    node: Arc<Node>,
    id: GroupId,
    name: GroupName,
    scheme: Scheme,
    open: bool,
    settings: rekey_engine::GroupSettings,
) -> Result<Answer, Fault> {
    // Or the group would apply older revocations to names that are added to it.
    revocations::learn(&node).await.map_err(EngineError::from)?;
    let ownership = node
        .owned
        .begin(&node.storage, &node.name, id, name.clone(), false)
        .ok_or_else(Fault::moving)?;
    let created = match ownership.claim(&node.storage).await {
        Ok(()) => node
            .engine
            .create_group_as(id, name, scheme, open, settings)
            .await
            .map_err(|error| match error {
                // The engine may still be letting go of a namesake.
                EngineError::Busy | EngineError::GroupExists(_) => {
                    Fault::Elsewhere("a group of this name is being created or deleted".into())
                }
                error => error.into(),
            }),
        Err(cause) => Err(Fault::Unavailable(cause.to_string())),
    };
    ownership.reach(if created.is_ok() {
        Stage::Serving
    } else {
        Stage::Over
    });
    Ok(Answer::Group(Shown(created?).into()))
}
