//! The handle that an application holds.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use rekey_transport::clock;
use rekey_wire::{Credential, Timing};
use tokio::time::sleep;

use crate::credential::{CredentialFile, Upkeep, UpkeepTask};
use crate::driver::{Driver, Faults, Reenrol, Task};
use crate::enrolment::Enroller;
use crate::key::later;
use crate::machine::Fallbacks;
use crate::state::{CATCH_UP_TIME, Shared, State};
use crate::{Counters, Error, Events, Key, OpenError, Opened, Options, SealError};

const READY_POLL: Duration = Duration::from_millis(10);

/// A member of one group. A task on the Tokio runtime follows the key until the last clone is dropped.
///
/// Clones share their keys, sequence numbers and replay windows. Dropping a member does not take it
/// out of the group; [`leave`](Self::leave) does.
#[derive(Clone)]
pub struct Member(Arc<Inner>);

struct Inner {
    shared: Shared,
    task: Task,
    /// A probe that was enrolled in process has none.
    enroller: Option<Arc<Enroller>>,
    upkeep: Option<UpkeepTask>,
}

/// What the sockets for a group's sealed datagrams must follow.
#[derive(Clone, Debug)]
pub struct Network {
    pub interface: String,
    pub data_address: SocketAddr,
    /// The size of the gateway's packets, once one has been seen.
    pub packet_bytes: Option<usize>,
    pub fallbacks: Fallbacks,
    /// Rises when the member joins its own addresses again, in case a switch has forgotten them.
    pub rejoins: u64,
}

/// Takes the credential's name out of `group`, without following its key first.
pub async fn leave(credential: &Credential, group: &str, options: &Options) -> Result<(), Error> {
    Enroller::new(credential, group, options)?.leave().await
}

impl Member {
    /// Enrols in `group` over TLS and starts to follow its key.
    pub async fn connect(
        credential: &Credential,
        group: &str,
        options: &Options,
    ) -> Result<Self, Error> {
        let (member, _) = Self::enrol(credential, group, options, Faults::default()).await?;
        if options.wait_until_ready {
            member.ready().await;
        }
        Ok(member)
    }

    /// Waits until the rest of the group can be expected to use the keys that this member holds.
    ///
    /// A join makes a new key, which senders take up only after the activation delay. Until then a
    /// newcomer cannot open what they seal, and what it seals may reach them before its key does.
    pub async fn ready(&self) {
        let limit = self
            .timing()
            .activation
            .saturating_mul(2)
            .saturating_add(CATCH_UP_TIME);
        let deadline = later(clock::now(), limit);
        while clock::now() < deadline {
            {
                let (state, now) = self.current();
                let ready_at = state.ready_at.max(state.unsure_until);
                if state.ended.is_some() || !state.behind && ready_at <= now {
                    return;
                }
            }
            sleep(READY_POLL).await;
        }
    }

    /// The newest key, which may not be [active](Key::active_at) yet; or why there is none.
    pub fn key(&self) -> Result<Key, Error> {
        let (mut state, now) = self.current();
        state.key(now)
    }

    /// A stream that starts with the newest key, and goes on with every later one.
    pub fn events(&self) -> Events {
        let (mut state, now) = self.current();
        state.subscribe(now)
    }

    /// Encrypts a payload for the group, with the newest key that is past its activation delay.
    ///
    /// The result is [`OVERHEAD_BYTES`](crate::OVERHEAD_BYTES) longer. Send it by any means.
    pub fn seal(&self, payload: &[u8]) -> Result<Vec<u8>, SealError> {
        let (mut state, now) = self.current();
        state.check_running()?;
        state.chain.seal(payload, now)
    }

    /// Decrypts a sealed datagram, once.
    ///
    /// Success shows that a member of the datagram's epoch sealed it, but not which one: members
    /// can impersonate each other.
    pub fn open(&self, datagram: &[u8]) -> Result<Opened, OpenError> {
        let (mut state, now) = self.current();
        state.chain.open(datagram, now)
    }

    /// [`seal`](Self::seal) into the start of `datagram`, with no allocation. Gives the length.
    pub fn seal_into(&self, payload: &[u8], datagram: &mut [u8]) -> Result<usize, SealError> {
        let (mut state, now) = self.current();
        state.check_running()?;
        state.chain.seal_into(payload, datagram, now)
    }

    /// [`open`](Self::open) into the start of `payload`, with no allocation.
    pub fn open_into<'a>(
        &self,
        datagram: &[u8],
        payload: &'a mut [u8],
    ) -> Result<Opened<&'a [u8]>, OpenError> {
        let (mut state, now) = self.current();
        state.chain.open_into(datagram, payload, now)
    }

    /// The multicast address that the gateway sets aside for the group's sealed datagrams.
    pub fn data_address(&self) -> SocketAddr {
        self.0.shared.lock().data_address
    }

    /// The name of the interface on which the member listens for multicast.
    pub fn interface(&self) -> String {
        self.0.shared.lock().interface.clone()
    }

    /// The gateway's activation delay, grace time, key lifetime and heartbeat interval.
    pub fn timing(&self) -> Timing {
        self.0.shared.lock().timing
    }

    /// Totals of datagrams, epochs and catch-ups since the member connected.
    pub fn counters(&self) -> Counters {
        self.0.shared.lock().counters
    }

    /// The credential in use: the one that it connected with, or its latest renewal or replacement.
    /// Only a test's probe has none.
    pub fn credential(&self) -> Option<Credential> {
        self.upkeep().map(Upkeep::credential)
    }

    /// Uses another credential for the same name from now on. The member keeps its keys.
    pub fn replace_credential(&self, credential: &Credential) -> Result<(), Error> {
        self.upkeep().ok_or(Error::Stopped)?.replace(credential)
    }

    /// Has `save` called with each renewed credential, on a thread where it may block. After an
    /// error it is called again every few seconds, and the member uses the renewal meanwhile.
    pub fn save_renewals_with(
        &self,
        save: impl Fn(&Credential) -> io::Result<()> + Send + Sync + 'static,
    ) {
        if let Some(upkeep) = self.upkeep() {
            upkeep.save_with(Arc::new(save));
        }
    }

    /// Saves renewals to the file that the credential came from, and takes up a credential that
    /// replaces it there within two seconds.
    pub fn follow_file(&self, file: CredentialFile) {
        if let Some(upkeep) = self.upkeep() {
            upkeep.follow(file);
        }
    }

    /// Has the followed file read now, changed or not.
    #[doc(hidden)]
    pub fn reload_file(&self) {
        self.upkeep().inspect(|upkeep| upkeep.reload());
    }

    /// False while the credential in use is a renewal that has not been saved.
    pub fn is_credential_saved(&self) -> bool {
        self.upkeep().is_none_or(Upkeep::is_saved)
    }

    /// Leaves the group and drops the keys, for every clone. After a failure the member goes on.
    pub async fn leave(&self) -> Result<(), Error> {
        if let Some(enroller) = &self.0.enroller {
            let _leaving = Leaving::begin(&self.0.shared);
            enroller.leave().await?;
        }
        self.0.shared.lock().end(Error::Left);
        self.0.task.stop();
        Ok(())
    }

    #[doc(hidden)]
    pub fn network(&self) -> Network {
        let state = self.0.shared.lock();
        Network {
            interface: state.interface.clone(),
            data_address: state.data_address,
            packet_bytes: state.packet_bytes,
            fallbacks: state.fallbacks,
            rejoins: state.rejoins,
        }
    }

    /// Returns at once, unless the member has just been paused for so long that it must ask a gateway
    /// what it missed. Then it waits for the answer, up to two seconds.
    #[doc(hidden)]
    pub async fn settled(&self) {
        let is_unsure = |(state, now): (MutexGuard<'_, State>, _)| now < state.unsure_until;
        while is_unsure(self.current()) {
            sleep(READY_POLL).await;
        }
    }

    /// [`open_into`](Self::open_into) for a datagram that reached the host at `arrived_at`, by
    /// [`clock::now`]. Just after a pause, the keys of that time are still there.
    #[doc(hidden)]
    pub fn open_arrived<'a>(
        &self,
        datagram: &[u8],
        payload: &'a mut [u8],
        arrived_at: Instant,
    ) -> Result<Opened<&'a [u8]>, OpenError> {
        let (mut state, _) = self.current();
        state.chain.open_into(datagram, payload, arrived_at)
    }

    fn upkeep(&self) -> Option<&Upkeep> {
        self.0.upkeep.as_ref().map(|task| &*task.upkeep)
    }

    /// The state with every epoch that has reached the host, and the time.
    fn current(&self) -> (MutexGuard<'_, State>, Instant) {
        let (state, now) = (self.0.shared.lock(), clock::now());
        if now < state.fresh_until {
            return (state, now);
        }
        drop(state);
        self.0.task.read_now();
        (self.0.shared.lock(), clock::now())
    }

    pub(crate) async fn enrol(
        credential: &Credential,
        group: &str,
        options: &Options,
        faults: Faults,
    ) -> Result<(Self, Events), Error> {
        let enroller = Arc::new(Enroller::new(credential, group, options)?);
        let enrolled = enroller.join().await?;
        let resumer = enroller.clone();
        let reenrol: Reenrol = Box::new(move |held| {
            let resumer = resumer.clone();
            Box::pin(async move { resumer.resume(held).await })
        });
        let driver = Driver::new(enrolled, reenrol, options, faults);
        Ok(Self::spawn(driver, Some(enroller)))
    }

    /// The stream is made before the task runs, so it misses nothing.
    pub(crate) fn spawn(driver: Driver, enroller: Option<Arc<Enroller>>) -> (Self, Events) {
        let shared = driver.shared().clone();
        let events = shared.lock().subscribers.subscribe(None);
        let task = Task::spawn(driver);
        let gateways = enroller.as_ref().map(|enroller| enroller.gateways.clone());
        let upkeep = gateways.map(|gateways| UpkeepTask::spawn(gateways, shared.clone()));
        (
            Self(Arc::new(Inner {
                shared,
                task,
                enroller,
                upkeep,
            })),
            events,
        )
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let epoch = self.key().map(|key| key.epoch());
        f.debug_struct("Member")
            .field("epoch", &epoch)
            .finish_non_exhaustive()
    }
}

/// Marks the state for as long as a request to leave is in flight, even if it is cancelled.
struct Leaving<'a>(&'a Shared);

impl<'a> Leaving<'a> {
    fn begin(shared: &'a Shared) -> Self {
        shared.lock().leaving = true;
        Self(shared)
    }
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.lock().leaving = false;
    }
}
