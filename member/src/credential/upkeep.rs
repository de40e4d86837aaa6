//! The task that keeps a running member's credential valid: it renews, saves, and reads the file again.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::timeout;

use super::exchange::try_renew;
use super::file::{CredentialFile, stems_from};
use super::schedule::{Now, Schedule};
use crate::gateways::Gateways;
use crate::state::Shared;
use crate::{Credential, Denial, Error};

const FILE_POLL: Duration = Duration::from_secs(2);
/// The wall clock is looked at this often, since timers stop in a suspension.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const SAVE_RETRY: Duration = Duration::from_secs(5);

type Save = Arc<dyn Fn(&Credential) -> io::Result<()> + Send + Sync>;

pub(crate) struct Upkeep {
    /// It holds the credential that is in use. That changes only under the lock of `state`.
    gateways: Arc<Gateways>,
    member: Shared,
    state: Mutex<State>,
    wake: Notify,
}

/// Ends the task when it is dropped.
pub(crate) struct UpkeepTask {
    pub upkeep: Arc<Upkeep>,
    task: AbortHandle,
}

#[derive(Default)]
struct State {
    schedule: Schedule,
    save: Option<Save>,
    file: Option<Arc<Mutex<CredentialFile>>>,
    reload: bool,
    /// While the credential in use is a renewal that has not been saved: when to try.
    save_at: Option<Instant>,
    /// The last failures of renewing and of saving, so that each is logged once.
    logged: [String; 2],
}

impl UpkeepTask {
    pub fn spawn(gateways: Arc<Gateways>, member: Shared) -> Self {
        let upkeep = Upkeep::new(gateways, member);
        let task = tokio::spawn(upkeep.clone().run()).abort_handle();
        Self { upkeep, task }
    }
}

impl Drop for UpkeepTask {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Upkeep {
    fn new(gateways: Arc<Gateways>, member: Shared) -> Arc<Self> {
        let upkeep = Self {
            gateways,
            member,
            state: Mutex::default(),
            wake: Notify::new(),
        };
        locked(&upkeep.state).plan(&upkeep.credential(), None);
        Arc::new(upkeep)
    }

    pub fn credential(&self) -> Credential {
        Credential::clone(&self.gateways.credential())
    }

    pub fn is_saved(&self) -> bool {
        locked(&self.state).save_at.is_none()
    }

    pub fn replace(&self, new: &Credential) -> Result<(), Error> {
        let mut state = locked(&self.state);
        let old = self.credential();
        let name = |credential: &Credential| credential.claims().map(|claims| claims.name);
        let roles = [rekey_wire::Claims::ADMIN, rekey_wire::Claims::SCOPED_ADMIN];
        let is_admin = new
            .claims()
            .is_some_and(|claims| roles.iter().any(|role| claims.states(role)));
        let has_expired = new.expires() < Some(std::time::SystemTime::now());
        if name(new) != name(&old) {
            Err(Error::CredentialRejected(
                "it is for another name, and a running member keeps its name".to_owned(),
            ))
        } else if is_admin {
            Err(Error::Refused(crate::Refusal::WrongCredential))
        } else if has_expired && new.expires() < old.expires() {
            Err(Error::CredentialExpired)
        } else {
            self.take_up(&mut state, new.clone(), None);
            Ok(())
        }
    }

    pub fn save_with(&self, save: Save) {
        self.edit(|state| state.save = Some(save));
    }

    pub fn follow(&self, file: CredentialFile) {
        let file = Arc::new(Mutex::new(file));
        self.edit(|state| state.file = Some(file));
    }

    pub fn reload(&self) {
        self.edit(|state| state.reload = true);
    }

    /// Until the membership ends.
    async fn run(self: Arc<Self>) {
        while self.member.lock().ended.is_none() {
            // First, since another process may have renewed the same file.
            self.read_file().await;
            if locked(&self.state).schedule.wait(Now::read()) == Some(Duration::ZERO) {
                self.renew().await;
            }
            self.save().await;
            let sleep = {
                let state = locked(&self.state);
                let may_save = state.save_at.is_some() && state.save.is_some();
                let longest = match state.file.is_some() || may_save {
                    true => FILE_POLL,
                    false => LONGEST_SLEEP,
                };
                let renewal = state.schedule.wait(Now::read());
                renewal.map_or(longest, |wait| wait.min(longest))
            };
            let _ = timeout(sleep, self.wake.notified()).await;
        }
    }

    async fn read_file(&self) {
        let (file, forced) = {
            let mut state = locked(&self.state);
            (state.file.clone(), std::mem::take(&mut state.reload))
        };
        let Some(file) = file else { return };
        let read = spawn_blocking(move || {
            let mut file = locked(&file);
            (file.reload(forced), file.path().to_owned())
        });
        let Ok((read, path)) = read.await else { return };
        let taken = match read {
            Ok(None) if !forced => return,
            Ok(None) => return tracing::info!("the credential in {path:?} is unchanged"),
            Ok(Some(new)) => self.replace(&new).map_err(|cause| cause.to_string()),
            Err(cause) => Err(cause.to_string()),
        };
        match taken {
            Ok(()) => tracing::info!("took up the new credential in {path:?}"),
            Err(cause) => tracing::warn!("keeping the old credential: {path:?}: {cause}"),
        }
    }

    async fn renew(&self) {
        let old = self.credential();
        let outcome = try_renew(&self.gateways, &old).await;
        let mut state = locked(&self.state);
        if self.credential().certificates() != old.certificates() {
            return;
        }
        match outcome {
            Ok((renewed, valid_for)) => {
                tracing::info!("renewed the credential for {} s", valid_for.as_secs());
                self.take_up(&mut state, renewed, Some(valid_for));
                state.save_at = Some(Instant::now());
                if state.save.is_none() && state.file.is_none() {
                    let message =
                        "nothing saves the renewed credential, so a restart would use an older one";
                    warn_once(&mut state.logged[1], message.to_owned());
                }
            }
            Err(error) => {
                match error {
                    Error::CredentialRevoked | Error::Denied(Denial::NotRenewable) => {
                        state.schedule.cancel()
                    }
                    _ => state.schedule.retry(Now::read()),
                }
                warn_once(
                    &mut state.logged[0],
                    format!("cannot renew the credential: {error}"),
                );
            }
        }
    }

    async fn save(&self) {
        let (credential, save, file) = {
            let state = locked(&self.state);
            let is_due = state.save_at.is_some_and(|due| due <= Instant::now());
            if !is_due || state.save.is_none() && state.file.is_none() {
                return;
            }
            (self.credential(), state.save.clone(), state.file.clone())
        };
        let saving = credential.clone();
        let saved = spawn_blocking(move || {
            let in_file = file.map_or(Ok(()), |file| locked(&file).save(&saving));
            save.map_or(Ok(()), |save| save(&saving)).and(in_file)
        });
        let saved = saved.await.unwrap_or_else(|panic| Err(panic.into()));
        let mut state = locked(&self.state);
        if !stems_from(&self.credential(), &credential) {
            return;
        }
        state.save_at = saved.is_err().then(|| Instant::now() + SAVE_RETRY);
        match saved {
            Ok(()) => state.logged[1].clear(),
            Err(cause) => warn_once(
                &mut state.logged[1],
                format!(
                    "cannot save the renewed credential, so a restart would use an older one: {cause}"
                ),
            ),
        }
    }

    fn take_up(&self, state: &mut State, credential: Credential, valid_for: Option<Duration>) {
        state.plan(&credential, valid_for);
        state.save_at = None;
        state.logged[0].clear();
        self.gateways.replace_credential(credential);
        self.member.lock().credential_changes += 1;
        self.wake.notify_one();
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut locked(&self.state));
        self.wake.notify_one();
    }
}

impl State {
    fn plan(&mut self, credential: &Credential, valid_for: Option<Duration>) {
        match credential.expires().zip(credential.renewal_lifetime()) {
            Some((expires, lifetime)) => {
                self.schedule
                    .plan(expires, lifetime, valid_for, Now::read())
            }
            None => self.schedule.cancel(),
        }
    }
}

fn warn_once(logged: &mut String, message: String) {
    if *logged != message {
        tracing::warn!("{message}");
        *logged = message;
    }
}

/// No lock here guards anything that a panic could leave half changed.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
