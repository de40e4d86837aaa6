//! An async client of the admin API.

mod credentials;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, header};
use rekey_keytree::Scheme;
use rekey_wire::{Credential, GroupName, MemberName};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::connection::{Connection, Pool, Target, broken};
use crate::error::ClientError;
use crate::limits::{MAX_BULK_BYTES, MAX_SMALL_BYTES};
use crate::messages::ClusterStatus;
use crate::messages::{
    Change, Changed, CreateGroup, Done, Group, Groups, Members, Problem, Revoke, Status,
    WhichGateway,
};
use crate::{Member, Revoked, SettingsChange, socket};

/// How long the gateway has to begin its answer, waiting its turn included.
const ANSWER_WITHIN: Duration = Duration::from_secs(600);

/// Makes admin calls inside a tokio runtime. Clones share their connections, and calls made at the
/// same time each get one, so they may take effect in any order.
#[derive(Clone)]
pub struct Client(Arc<Pool>);

type Result<T> = std::result::Result<T, ClientError>;

impl Client {
    /// For the gateway on this machine that runs with the config `file`.
    pub fn from_config(file: &Path) -> Result<Self> {
        socket::named_in(file)
            .map(Self::local)
            .map_err(ClientError::Input)
    }

    pub fn local(socket: PathBuf) -> Self {
        Self(Arc::new(Pool::new(Target::Socket(socket))))
    }

    /// For the gateway that an admin credential names.
    pub fn remote(credential: Credential) -> Self {
        Self(Arc::new(Pool::new(Target::Tls(Box::new(credential)))))
    }

    pub async fn status(&self) -> Result<Status> {
        self.call(Method::GET, "status", Vec::new()).await
    }

    /// Every group, by name.
    pub async fn groups(&self) -> Result<Vec<Group>> {
        let Groups { groups, .. } = self.call(Method::GET, "groups", Vec::new()).await?;
        Ok(groups)
    }

    pub async fn create_group(
        &self,
        name: &GroupName,
        scheme: Scheme,
        open: bool,
    ) -> Result<Group> {
        self.create_group_with(name, scheme, open, &SettingsChange::default())
            .await
    }

    /// Creates a group that has settings of its own from the start.
    pub async fn create_group_with(
        &self,
        name: &GroupName,
        scheme: Scheme,
        open: bool,
        settings: &SettingsChange,
    ) -> Result<Group> {
        self.create(name, scheme, open, settings, false).await
    }

    /// As [`Self::create_group_with`], but a group that exists and is as asked is no error.
    pub async fn ensure_group(
        &self,
        name: &GroupName,
        scheme: Scheme,
        open: bool,
        settings: &SettingsChange,
    ) -> Result<Group> {
        self.create(name, scheme, open, settings, true).await
    }

    async fn create(
        &self,
        name: &GroupName,
        scheme: Scheme,
        open: bool,
        settings: &SettingsChange,
        if_not_exists: bool,
    ) -> Result<Group> {
        let request = CreateGroup {
            name: name.to_string(),
            scheme: Some(scheme.to_string()),
            open,
            settings: settings.clone(),
            if_not_exists,
        };
        self.call(Method::POST, "groups", encode(request)?).await
    }

    pub async fn group(&self, name: &GroupName) -> Result<Group> {
        self.call(Method::GET, &format!("groups/{name}"), Vec::new())
            .await
    }

    /// Changes a group's own settings, and returns once they are stored.
    pub async fn set_group(&self, name: &GroupName, change: &SettingsChange) -> Result<Group> {
        let path = format!("groups/{name}/settings");
        self.call(Method::PATCH, &path, encode(change)?).await
    }

    pub async fn rotate(&self, name: &GroupName) -> Result<Group> {
        self.call(Method::POST, &format!("groups/{name}/rotate"), Vec::new())
            .await
    }

    pub async fn delete_group(&self, name: &GroupName) -> Result<()> {
        self.call(Method::DELETE, &format!("groups/{name}"), Vec::new())
            .await
            .map(|Done {}| ())
    }

    /// The members' names, in order of slot.
    pub async fn members(&self, group: &GroupName) -> Result<Vec<String>> {
        self.list_members(group, "").await
    }

    /// The members that have no enrolment on record since they were added.
    pub async fn members_never_enrolled(&self, group: &GroupName) -> Result<Vec<String>> {
        self.list_members(group, "?never_enrolled=true").await
    }

    async fn list_members(&self, group: &GroupName, query: &str) -> Result<Vec<String>> {
        let path = format!("groups/{group}/members{query}");
        let Members { members, .. } = self.call(Method::GET, &path, Vec::new()).await?;
        Ok(members)
    }

    /// A name's credentials, and where it stands with each group.
    pub async fn member(&self, name: &MemberName) -> Result<Member> {
        let path = format!("members/{}", escaped(name.as_str()));
        self.call(Method::GET, &path, Vec::new()).await
    }

    /// Evicts and then adds, in one epoch, and returns once that is committed. The two lists may
    /// hold [`MAX_NAMES`](super::MAX_NAMES) names between them.
    pub async fn change(
        &self,
        group: &GroupName,
        evict: &[impl AsRef<str>],
        add: &[impl AsRef<str>],
    ) -> Result<Changed> {
        let body = encode(Change {
            evict: borrowed(evict),
            add: borrowed(add),
        })?;
        if body.len() > MAX_SMALL_BYTES && self.0.is_remote() {
            // A gateway that refuses the credential hangs up, and a long upload would miss the reason.
            self.status().await?;
        }
        self.call(Method::POST, &format!("groups/{group}/changes"), body)
            .await
    }

    /// Voids every credential issued to `name` so far, and evicts the name from every group.
    pub async fn revoke(&self, name: &MemberName) -> Result<()> {
        self.revoke_and_report(name).await.map(drop)
    }

    /// As [`Self::revoke`], and tells what the name had.
    pub async fn revoke_and_report(&self, name: &MemberName) -> Result<Revoked> {
        let request = Revoke {
            name: name.to_string(),
        };
        self.call(Method::POST, "revocations", encode(request)?)
            .await
    }

    pub async fn cluster(&self) -> Result<ClusterStatus> {
        self.call(Method::GET, "cluster", Vec::new()).await
    }

    /// Moves a gateway's groups to the others, and keeps it empty until it is resumed. With no
    /// name, it is the gateway that is called.
    pub async fn drain(&self, gateway: Option<&str>) -> Result<ClusterStatus> {
        self.steer("cluster/drain", gateway).await
    }

    pub async fn resume(&self, gateway: Option<&str>) -> Result<ClusterStatus> {
        self.steer("cluster/resume", gateway).await
    }

    /// Takes a gateway that is gone for good out of the status and of new credentials.
    pub async fn forget(&self, gateway: &str) -> Result<ClusterStatus> {
        self.steer("cluster/forget", Some(gateway)).await
    }

    async fn steer(&self, path: &str, gateway: Option<&str>) -> Result<ClusterStatus> {
        let gateway = gateway.map(str::to_owned);
        self.call(Method::POST, path, encode(WhichGateway { gateway })?)
            .await
    }

    /// Copies a backup into `out`, which may block.
    pub async fn backup(&self, out: &mut (impl Write + Send)) -> Result<()> {
        let (_connection, mut body) = self.send(Method::GET, "backup", Vec::new()).await?;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| {
                ClientError::Connection("the backup broke off; see the gateway's log".to_owned())
            })?;
            out.write_all(&frame.into_data().unwrap_or_default())
                .map_err(ClientError::Write)?;
        }
        Ok(())
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let (connection, answer) = self.send(method, path, body).await?;
        let answer = decode(answer).await?;
        self.0.give_back(connection);
        Ok(answer)
    }

    /// The body of a successful answer, still to be read, and the connection that carries it.
    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<(Connection, Incoming)> {
        let request = Request::builder()
            .method(method)
            .uri(format!("/v1/{path}"))
            .header(header::HOST, "rekeyd")
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::new(Bytes::from(body)))
            .map_err(|cause| ClientError::Input(cause.to_string()))?;
        let mut connection = self.0.take().await?;
        let response = tokio::time::timeout(ANSWER_WITHIN, connection.send_request(request)).await;
        let response = response
            .map_err(|late| broken(&late))?
            .map_err(|cause| broken(&cause))?;
        if response.status().is_success() {
            return Ok((connection, response.into_body()));
        }
        let Problem { code, error } = decode(response.into_body()).await?;
        Err(ClientError::Refused {
            code,
            message: error,
        })
    }
}

fn borrowed(names: &[impl AsRef<str>]) -> Vec<&str> {
    names.iter().map(AsRef::as_ref).collect()
}

fn escaped(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

fn encode(request: impl Serialize) -> Result<Vec<u8>> {
    let body =
        serde_json::to_vec(&request).map_err(|cause| ClientError::Input(cause.to_string()))?;
    if body.len() > MAX_BULK_BYTES {
        return Err(ClientError::Input(format!(
            "a call may have at most {MAX_BULK_BYTES} bytes; split it"
        )));
    }
    Ok(body)
}

async fn decode<T: DeserializeOwned>(body: Incoming) -> Result<T> {
    let bytes = body
        .collect()
        .await
        .map_err(|cause| broken(&cause))?
        .to_bytes();
    serde_json::from_slice(&bytes).map_err(garbled)
}

fn garbled(cause: impl std::fmt::Display) -> ClientError {
    ClientError::Connection(format!("the gateway's answer cannot be read: {cause}"))
}
