//! The admin API's calls: which request is which, and carrying each one out.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use rekey_keytree::Scheme;
use rekey_wire::{GroupName, MemberName};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::block_in_place;

use super::audit::{Audit, Listed};
use super::caller::Caller;
use super::error::ApiError;
use super::messages::{
    Change, Changed, CreateGroup, Done, Groups, Issue, IssuedText, Members, Outcome, Revoke,
    WhichGateway, date,
};
use super::name_list::NameList;
use super::{MAX_BULK_BYTES, MAX_NAMES, backup, body};
use crate::engine::Changes;
use crate::operations::Operations;
use crate::pki::check_lifetime;
use crate::text::quote;

/// Bodies of bulk calls that are in memory at once.
const BULK_BYTES_AT_ONCE: usize = 512 << 20;
/// Changes this small wait for no turn, so an urgent eviction never queues behind bulk calls.
const UNQUEUED_BYTES: usize = 8 << 10;
/// Lists of members that are being copied out at once.
const LISTS_AT_ONCE: usize = 2;
/// Work on fewer bytes than this is not worth moving off the runtime's thread.
const QUICK_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Status,
    ListGroups,
    CreateGroup,
    ShowGroup,
    DeleteGroup,
    Rotate,
    ListMembers,
    Change,
    Issue,
    Revoke,
    Backup,
    Cluster,
    Drain,
    Resume,
    Forget,
}

/// Method, path with `*` for a group's name, call, and its name in audit lines and metrics.
pub const ROUTES: [(&str, &str, Call, &str); 15] = [
    ("GET", "/v1/status", Call::Status, "status"),
    ("GET", "/v1/groups", Call::ListGroups, "group_list"),
    ("POST", "/v1/groups", Call::CreateGroup, "group_create"),
    ("GET", "/v1/groups/*", Call::ShowGroup, "group_show"),
    ("DELETE", "/v1/groups/*", Call::DeleteGroup, "group_delete"),
    ("POST", "/v1/groups/*/rotate", Call::Rotate, "group_rotate"),
    (
        "GET",
        "/v1/groups/*/members",
        Call::ListMembers,
        "member_list",
    ),
    (
        "POST",
        "/v1/groups/*/changes",
        Call::Change,
        "member_change",
    ),
    ("POST", "/v1/credentials", Call::Issue, "credential_issue"),
    ("POST", "/v1/revocations", Call::Revoke, "credential_revoke"),
    ("GET", "/v1/backup", Call::Backup, "backup"),
    ("GET", "/v1/cluster", Call::Cluster, "cluster_status"),
    ("POST", "/v1/cluster/drain", Call::Drain, "cluster_drain"),
    ("POST", "/v1/cluster/resume", Call::Resume, "cluster_resume"),
    ("POST", "/v1/cluster/forget", Call::Forget, "cluster_forget"),
];

/// A request whose route is known.
pub struct Routed {
    pub call: Call,
    pub name: &'static str,
    pub group: Option<String>,
}

impl Routed {
    pub fn find(method: &Method, path: &str) -> Result<Self, ApiError> {
        let mut segments: Vec<&str> = path.split('/').collect();
        let group = match &mut segments[..] {
            ["", "v1", "groups", group, ..] => Some(std::mem::replace(group, "*").to_owned()),
            _ => None,
        };
        let pattern = segments.join("/");
        let routes = ROUTES.iter().filter(|route| route.1 == pattern);
        if let Some(&(_, _, call, name)) = routes.clone().find(|route| route.0 == method.as_str()) {
            return Ok(Self { call, name, group });
        }
        let methods: Vec<_> = routes.map(|route| route.0).collect();
        Err(if methods.is_empty() {
            ApiError::new(
                StatusCode::NOT_FOUND,
                "no_such_call",
                format!("the API has no path {}", quote(path)),
            )
        } else {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "no_such_call",
                format!("this path takes {}", methods.join(" or ")),
            )
        })
    }

    /// Scripts poll these, and they neither change nor list anyone.
    pub fn is_routine(&self) -> bool {
        matches!(
            self.call,
            Call::Status | Call::ListGroups | Call::ShowGroup | Call::Cluster
        )
    }
}

/// Carries calls out. Those that would take too much memory together wait their turn.
pub struct Calls {
    pub operations: Arc<Operations>,
    bulk_bytes: Semaphore,
    names: Semaphore,
    lists: Semaphore,
    backups: Arc<Semaphore>,
}

impl Calls {
    pub fn new(operations: Arc<Operations>) -> Self {
        Self {
            operations,
            bulk_bytes: Semaphore::new(BULK_BYTES_AT_ONCE),
            names: Semaphore::new(2 * MAX_NAMES),
            lists: Semaphore::new(LISTS_AT_ONCE),
            backups: Arc::new(Semaphore::new(1)),
        }
    }

    pub async fn run(
        &self,
        caller: &Caller,
        routed: &Routed,
        body: Body,
        audit: &mut Audit,
    ) -> Result<Response, ApiError> {
        let operations = &self.operations;
        let mut group = || group_name(routed.group.as_deref().unwrap_or_default(), audit);
        Ok(match routed.call {
            Call::Status => json(operations.status().await?),
            Call::ListGroups => json(Groups {
                groups: operations.groups().await?,
            }),
            Call::CreateGroup => {
                self.create_group(self.small(caller, body).await?, audit)
                    .await?
            }
            Call::ShowGroup => json(operations.group(group()?).await?),
            Call::DeleteGroup => json(operations.delete_group(group()?).await.map(|()| Done {})?),
            Call::Rotate => {
                let rotated = operations.rotate(group()?).await?;
                audit.epoch = Some(rotated.epoch);
                json(rotated)
            }
            Call::ListMembers => {
                let _turn = turn(&self.lists, 1).await?;
                caller.authorise(operations).await?;
                let members = NameList(operations.members(group()?).await?);
                block_in_place(|| json(Members { members }))
            }
            Call::Change => self.change(caller, group()?, body, audit).await?,
            Call::Issue => self.issue(self.small(caller, body).await?, audit).await?,
            Call::Backup => {
                let turn = self
                    .backups
                    .clone()
                    .acquire_owned()
                    .await
                    .map_err(ApiError::internal)?;
                caller.authorise(operations).await?;
                backup::stream(operations.clone(), turn).await?
            }
            Call::Cluster => json(operations.cluster()?.report().await),
            Call::Drain | Call::Resume | Call::Forget => {
                let WhichGateway { gateway } = self.small(caller, body).await?;
                let (cluster, gateway) = (operations.cluster()?, gateway.as_deref());
                audit.name = gateway.map(|name| name.chars().take(64).collect());
                match routed.call {
                    Call::Drain => cluster.drain(gateway).await?,
                    Call::Resume => cluster.resume(gateway).await?,
                    _ => cluster.forget(gateway).await?,
                }
                json(cluster.report().await)
            }
            Call::Revoke => {
                let Revoke { name } = self.small(caller, body).await?;
                json(
                    operations
                        .revoke(member_name(&name, audit)?)
                        .await
                        .map(|()| Done {})?,
                )
            }
        })
    }

    async fn small<T: DeserializeOwned>(&self, caller: &Caller, body: Body) -> Result<T, ApiError> {
        let request = body::small(body).await?;
        caller.authorise(&self.operations).await?;
        Ok(request)
    }

    async fn create_group(
        &self,
        request: CreateGroup,
        audit: &mut Audit,
    ) -> Result<Response, ApiError> {
        let name = group_name(&request.name, audit)?;
        let scheme = request
            .scheme
            .map_or(Ok(Scheme::default()), |name| name.parse());
        let scheme = scheme
            .and_then(Scheme::served)
            .map_err(ApiError::bad_request)?;
        audit.detail = Some(format!(
            "{scheme}, {}",
            if request.open { "open" } else { "closed" }
        ));
        let created = self
            .operations
            .create_group(name, scheme, request.open)
            .await?;
        Ok((StatusCode::CREATED, Json(created)).into_response())
    }

    async fn change(
        &self,
        caller: &Caller,
        group: GroupName,
        body: Body,
        audit: &mut Audit,
    ) -> Result<Response, ApiError> {
        let bound = body::bound(&body, MAX_BULK_BYTES)?;
        let share = |wanted| if bound <= UNQUEUED_BYTES { 0 } else { wanted };
        let _room = turn(&self.bulk_bytes, share(bound)).await?;
        let bytes = body::read(body, MAX_BULK_BYTES).await?;
        let size = bytes.len();
        let (changes, evictions) = sized_work(size, || parse_changes(bytes, audit))?;
        // The engine refuses what it cannot queue; here callers wait instead.
        let _turn = turn(&self.names, share(changes.len())).await?;
        caller.authorise(&self.operations).await?;
        let applied = self.operations.change(group, changes).await?;
        audit.epoch = Some(applied.epoch.0);
        Ok(sized_work(size, || {
            let mut outcomes = applied.outcomes.into_iter().map(Outcome::from);
            let evict = outcomes.by_ref().take(evictions).collect();
            json(Changed {
                epoch: applied.epoch.0,
                evict,
                add: outcomes.collect(),
            })
        }))
    }

    async fn issue(&self, request: Issue, audit: &mut Audit) -> Result<Response, ApiError> {
        let name = member_name(&request.name, audit)?;
        let lifetime = request
            .lifetime_seconds
            .map(Duration::from_secs)
            .map(check_lifetime);
        let lifetime = lifetime.transpose().map_err(ApiError::bad_request)?;
        let (credential, expires) = self.operations.issue(name, request.role, lifetime).await?;
        let issued = IssuedText {
            expires: date(expires),
            credential: credential.to_text().to_string(),
        };
        audit.detail = Some(format!("{} until {}", request.role.name(), issued.expires));
        Ok((StatusCode::CREATED, Json(issued)).into_response())
    }
}

/// The changes, and how many of them, from the first, are evictions.
fn parse_changes(bytes: Vec<u8>, audit: &mut Audit) -> Result<(Changes, usize), ApiError> {
    let Change {
        evict: NameList(evict),
        add: NameList(add),
    } = body::parse(&bytes)?;
    drop(bytes);
    (audit.evict, audit.add) = (Listed::of(&evict), Listed::of(&add));
    if evict.len() + add.len() > MAX_NAMES {
        return Err(ApiError::bad_request(format!(
            "one call takes at most {MAX_NAMES} names"
        )));
    }
    let mut changes = Changes::default();
    evict
        .iter()
        .try_for_each(|name| changes.evict(name))
        .map_err(ApiError::bad_request)?;
    add.iter()
        .try_for_each(|name| changes.add(name))
        .map_err(ApiError::bad_request)?;
    Ok((changes, evict.len()))
}

fn group_name(text: &str, audit: &mut Audit) -> Result<GroupName, ApiError> {
    let name = GroupName::new(text)
        .map_err(|cause| ApiError::bad_request(format!("group {}: {cause}", quote(text))))?;
    audit.group = Some(name.to_string());
    Ok(name)
}

fn member_name(text: &str, audit: &mut Audit) -> Result<MemberName, ApiError> {
    let name = MemberName::new(text)
        .map_err(|cause| ApiError::bad_request(format!("{}: {cause}", quote(text))))?;
    audit.name = Some(name.to_string());
    Ok(name)
}

async fn turn(
    semaphore: &Semaphore,
    share: usize,
) -> Result<Option<SemaphorePermit<'_>>, ApiError> {
    if share == 0 {
        return Ok(None);
    }
    semaphore
        .acquire_many(share as u32)
        .await
        .map(Some)
        .map_err(ApiError::internal)
}

fn sized_work<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes < QUICK_BYTES {
        work()
    } else {
        block_in_place(work)
    }
}

fn json(answer: impl Serialize) -> Response {
    Json(answer).into_response()
}
