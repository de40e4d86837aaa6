//! Everything that an administrator or a member can have the gateway do.
//!
//! The admin API and the enrolment server reach the engine only through here, so this is the one
//! place that decides where a call is carried out.

use std::io::Write;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant, SystemTime};

use rekey_keytree::Scheme;
use rekey_wire::{Credential, GroupName, MemberName, Refusal, enrol};

use crate::admin::{Group, Status};
use crate::engine::{Applied, Changes, Engine, EngineError, Identity, Names};
use crate::pki::{Holder, IssueError, Pki, Role, unix_ms};
use crate::store::Reader;
use crate::store::backup::BackupError;

/// How long issuing waits for the clock to pass a revocation.
const CLOCK_PATIENCE: Duration = Duration::from_secs(2);

pub struct Operations {
    engine: Engine,
    store: Reader,
    pki: RwLock<Arc<Pki>>,
    interface: String,
    started: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error(transparent)]
    Issue(#[from] IssueError),
    #[error("{0}")]
    Forbidden(&'static str),
}

type Result<T> = std::result::Result<T, OperationError>;

impl Operations {
    pub fn new(engine: Engine, store: Reader, pki: Pki, interface: String) -> Self {
        Self {
            engine,
            store,
            pki: RwLock::new(Arc::new(pki)),
            interface,
            started: Instant::now(),
        }
    }

    pub fn pki(&self) -> Arc<Pki> {
        self.pki
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// New connections and credentials use it.
    pub fn replace_pki(&self, pki: Pki) {
        *self.pki.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(pki);
    }

    pub async fn enrol(&self, holder: Holder, request: enrol::Request) -> enrol::Reply {
        if !self.pki().grants(&holder, Role::Member) {
            return enrol::Reply::Refused(Refusal::WrongCredential);
        }
        let reply = self.engine.enrol(holder.identity, request).await;
        reply.unwrap_or_else(|error| enrol::Reply::Refused(Refusal::from(&error)))
    }

    /// Asked before every call, since a connection can outlast its credential.
    pub async fn authorise_admin(&self, holder: &Holder) -> Result<()> {
        if !self.pki().grants(holder, Role::Admin) {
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
            Ok(())
        }
    }

    pub async fn status(&self) -> Result<Status> {
        let engine = self.engine.status().await?;
        Ok(Status::new(
            &engine,
            &self.pki(),
            &self.interface,
            self.started.elapsed(),
        ))
    }

    pub async fn groups(&self) -> Result<Vec<Group>> {
        Ok(self
            .engine
            .list()
            .await?
            .into_iter()
            .map(Group::from)
            .collect())
    }

    pub async fn create_group(&self, name: GroupName, scheme: Scheme, open: bool) -> Result<Group> {
        Ok(self.engine.create_group(name, scheme, open).await?.into())
    }

    pub async fn group(&self, name: GroupName) -> Result<Group> {
        Ok(self.engine.show(name).await?.into())
    }

    pub async fn rotate(&self, name: GroupName) -> Result<Group> {
        Ok(self.engine.rotate(name).await?.into())
    }

    pub async fn delete_group(&self, name: GroupName) -> Result<()> {
        Ok(self.engine.delete_group(name).await?)
    }

    pub async fn members(&self, group: GroupName) -> Result<Names> {
        Ok(self.engine.members(group).await?)
    }

    pub async fn change(&self, group: GroupName, changes: Changes) -> Result<Applied> {
        Ok(self.engine.change(group, changes).await?)
    }

    /// The credential and its expiry. Its stamp falls after every earlier revocation of the name
    /// and, because the stamped millisecond is over when this returns, before every later one.
    pub async fn issue(
        &self,
        name: MemberName,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<(Credential, SystemTime)> {
        const TICK: Duration = Duration::from_millis(1);
        let began = Instant::now();
        let mut who = Identity {
            name,
            issued_ms: unix_ms(SystemTime::now()),
        };
        while self.engine.is_revoked(who.clone()).await? {
            if began.elapsed() > CLOCK_PATIENCE {
                let cause =
                    "the name was revoked at a time that this machine's clock has not reached";
                return Err(IssueError::Failed(cause.to_owned()).into());
            }
            tokio::time::sleep(TICK).await;
            who.issued_ms = unix_ms(SystemTime::now());
        }
        let issued = self.pki().issue(&who, role, lifetime)?;
        if unix_ms(SystemTime::now()) == who.issued_ms {
            tokio::time::sleep(TICK).await;
        }
        Ok(issued)
    }

    /// Blocks until the whole backup has been written.
    pub fn back_up(&self, out: &mut dyn Write) -> std::result::Result<(), BackupError> {
        self.store.back_up(out)
    }

    pub async fn revoke(&self, name: MemberName) -> Result<()> {
        Ok(self.engine.revoke(name).await?)
    }
}
