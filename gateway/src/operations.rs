//! Everything that an administrator or a member can have the gateway do.
//!
//! The admin API and the enrolment server reach the engine only through here, so this is the one
//! place that decides where a call is carried out.

use std::io::Write;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant, SystemTime};

use rekey_admin::{Group, SettingsChange, Status};
use rekey_cluster::{Cluster, ClusterError};
use rekey_engine::{
    Applicant, Applied, Changes, Engine, EngineError, GroupSettings, MemberPage, MemberQuery,
    Membership, Revocations,
};
use rekey_identity::Credentials;
use rekey_keytree::Scheme;
use rekey_store::Reader;
use rekey_store::backup::BackupError;
use rekey_wire::{GroupName, MemberName, Refusal, enrol};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::pki::{Holder, IssueError, Pki, Purpose, Scope};
use crate::{answers, group_settings};

/// The longest that a cluster puts a revocation off to learn which groups it will evict from.
const FIND_BEFORE_REVOKING: Duration = Duration::from_secs(1);

pub struct Operations {
    engine: Engine,
    storage: Storage,
    credentials: Credentials,
    pki: RwLock<Arc<Pki>>,
    interface: String,
    started: Instant,
}

/// Where the groups are kept.
pub enum Storage {
    Embedded(Reader),
    Cluster(Cluster),
}

/// Makes a call of the cluster if there is one, and otherwise the same call of the engine.
macro_rules! call {
    ($operations:ident.$method:ident($($argument:expr),*)) => {
        match &$operations.storage {
            Storage::Embedded(_) => $operations.engine.$method($($argument),*).await,
            Storage::Cluster(cluster) => cluster.$method($($argument),*).await,
        }
    };
}

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error(transparent)]
    Issue(#[from] IssueError),
    #[error("{0}")]
    Forbidden(&'static str),
}

type Result<T> = std::result::Result<T, OperationError>;

impl Operations {
    pub fn new(
        engine: Engine,
        storage: Storage,
        pki: Pki,
        interface: String,
        runtime: &Handle,
    ) -> Self {
        let (cluster, store) = match &storage {
            Storage::Embedded(reader) => (None, reader.clone().into_shared()),
            Storage::Cluster(cluster) => (Some(cluster.clone()), cluster.shared_store()),
        };
        Self {
            credentials: Credentials::start(engine.clone(), cluster, store, runtime),
            engine,
            storage,
            pki: RwLock::new(Arc::new(pki)),
            interface,
            started: Instant::now(),
        }
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub fn pki(&self) -> Arc<Pki> {
        self.pki
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// New connections and credentials use it.
    pub fn replace_pki(&self, pki: Pki) {
        if let Storage::Cluster(cluster) = &self.storage {
            cluster.set_addresses(pki.addresses.clone());
        }
        *self.pki.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(pki);
    }

    pub fn cluster(&self) -> std::result::Result<&Cluster, ClusterError> {
        match &self.storage {
            Storage::Embedded(_) => Err(ClusterError::NotClustered),
            Storage::Cluster(cluster) => Ok(cluster),
        }
    }

    pub async fn enrol(
        &self,
        holder: Holder,
        request: enrol::Request,
        extras: &enrol::RequestExtras,
    ) -> enrol::Reply {
        if !self.pki().admits_as_member(&holder) {
            return enrol::Reply::Refused(Refusal::WrongCredential);
        }
        if let Err(error) = self.credentials.note(&holder).await {
            return enrol::Reply::Refused(Refusal::from(&error));
        }
        let applicant = Applicant {
            who: holder.identity,
            expires: holder.expires.duration_since(SystemTime::UNIX_EPOCH).ok(),
            enrols_by_period: extras.enrols_by_period,
        };
        let reply = call!(self.enrol(applicant, request));
        reply.unwrap_or_else(|error| enrol::Reply::Refused(Refusal::from(&error)))
    }

    pub async fn authorise_admin(&self, holder: &Holder) -> Result<()> {
        if let Storage::Cluster(cluster) = &self.storage {
            cluster.require_lease().await?;
        }
        if !matches!(holder.purpose, Some(Purpose::Admin(_))) {
            Err(OperationError::Forbidden(
                "this is not an admin credential; issue one with `rekeyctl credential issue --admin`",
            ))
        } else if holder.expires < SystemTime::now() {
            Err(OperationError::Forbidden("this credential has expired"))
        } else if self.engine.is_revoked(holder.identity.clone()).await? {
            Err(OperationError::Forbidden(
                "this credential has been revoked",
            ))
        } else {
            Ok(self.credentials.note(holder).await?)
        }
    }

    pub async fn status(&self) -> Result<Status> {
        let engine = call!(self.status())?;
        let mut status = answers::status(
            &engine,
            &self.pki(),
            &self.interface,
            self.started.elapsed(),
        );
        if let Storage::Cluster(_) = self.storage {
            // It covers every gateway's troubles, and not only those with the store.
            status.problem = engine.store_error;
        }
        Ok(status)
    }

    /// Those within `scope`.
    pub async fn groups(&self, scope: &Scope) -> Result<Vec<Group>> {
        let mut groups = match &self.storage {
            Storage::Embedded(_) => self.engine.list().await?,
            Storage::Cluster(cluster) => cluster.list(scope.groups.as_ref()).await?,
        };
        groups.retain(|group| scope.includes(group.name.as_str()));
        Ok(groups.into_iter().map(answers::group).collect())
    }

    /// Comes before any write of a value that the first release would overlook.
    pub async fn require_current_format(&self) -> Result<()> {
        match &self.storage {
            Storage::Embedded(_) => Ok(()),
            Storage::Cluster(cluster) => Ok(cluster.require_current_format().await?),
        }
    }

    pub async fn create_group(
        &self,
        name: GroupName,
        scheme: Scheme,
        open: bool,
        settings: &SettingsChange,
    ) -> Result<Group> {
        let settings = GroupSettings::default().changed(group_settings::read(settings));
        if settings != GroupSettings::default() {
            self.require_current_format().await?;
        }
        Ok(answers::group(call!(
            self.create_group_with(name, scheme, open, settings)
        )?))
    }

    pub async fn set_group(&self, name: GroupName, change: &SettingsChange) -> Result<Group> {
        self.require_current_format().await?;
        let change = group_settings::read(change);
        Ok(answers::group(call!(self.set_group(name, change))?))
    }

    pub async fn group(&self, name: GroupName) -> Result<Group> {
        Ok(answers::group(call!(self.show(name))?))
    }

    pub async fn rotate(&self, name: GroupName) -> Result<Group> {
        Ok(answers::group(call!(self.rotate(name))?))
    }

    pub async fn delete_group(&self, name: GroupName) -> Result<()> {
        Ok(call!(self.delete_group(name))?)
    }

    pub async fn members(&self, group: GroupName, query: MemberQuery) -> Result<MemberPage> {
        Ok(call!(self.member_page(group, query))?)
    }

    /// Where a name stands with each group within `scope`, in no useful order.
    pub async fn find(&self, name: MemberName, scope: &Scope) -> Result<Vec<Membership>> {
        let mut found = match &self.storage {
            Storage::Embedded(_) => self.engine.find(name).await?,
            Storage::Cluster(cluster) => cluster.find(name, scope.groups.as_ref()).await?,
        };
        found.retain(|found| scope.includes(found.group.as_str()));
        Ok(found)
    }

    pub async fn change(&self, group: GroupName, changes: Changes) -> Result<Applied> {
        Ok(call!(self.change(group, changes))?)
    }

    /// Blocks until the whole backup has been written.
    pub fn back_up(&self, out: &mut dyn Write) -> std::result::Result<(), BackupError> {
        match &self.storage {
            Storage::Embedded(store) => store.back_up(out),
            Storage::Cluster(cluster) => cluster.back_up(out),
        }
    }

    pub async fn revocations(&self) -> Result<Arc<Revocations>> {
        Ok(self.engine.revocations().await?)
    }

    /// Also returns what [`Self::find`] said just before, if it did. No revocation fails for that.
    pub async fn revoke(&self, name: MemberName, until_ms: u64) -> Result<Option<Vec<Membership>>> {
        match &self.storage {
            Storage::Embedded(_) => {
                let found = self.engine.find(name.clone());
                self.engine.revoke_until(name, until_ms).await?;
                Ok(found.await.ok())
            }
            Storage::Cluster(cluster) => {
                let found = timeout(FIND_BEFORE_REVOKING, cluster.find(name.clone(), None)).await;
                cluster.revoke_until(name, until_ms).await?;
                Ok(found.ok().and_then(|found| found.ok()))
            }
        }
    }
}
