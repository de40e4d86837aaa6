//! What the coordinator lends to a group while that group decides something.

use std::net::IpAddr;
use std::sync::Arc;

use rekey_crypto::Secret;
use rekey_store::StoreError;

use crate::Pace;
use crate::call::Output;
use crate::clock::Time;
use crate::heartbeats::DueHeartbeat;
use crate::job::SharedResources;
use crate::state::Revocations;

/// What every group sees, and where its outputs go.
pub(crate) struct Context {
    pub now: Time,
    pub pace: Pace,
    /// The addresses that multicast may come from, if members need them and all are known.
    pub sources: Vec<IpAddr>,
    /// Those that have come due since the outputs were last taken.
    pub heartbeats: Vec<DueHeartbeat>,
    pub resources: Arc<SharedResources>,
    pub revocations: Arc<Revocations>,
    pub entropy: Box<dyn FnMut() -> Secret + Send>,
    /// The weight of the changes that wait in all groups.
    pub queued: usize,
    pub stopping: bool,
    pub outputs: Vec<Output>,
    pub serve_until: Option<Time>,
    pub has_current_format: bool,
    /// A recent time, and what the system's clock said then. The two part when that clock is set.
    pub clocks: (Time, Time),
}

impl Context {
    /// The time that credentials are dated by.
    pub fn system_time(&self) -> Time {
        let (then, system) = self.clocks;
        system + self.now.saturating_sub(then)
    }

    pub fn may_serve(&self) -> Result<(), StoreError> {
        match self.serve_until {
            Some(until) if until <= self.now => Err(StoreError::Unavailable(
                "this gateway's lease has not been renewed, and may have ended".into(),
            )),
            _ => Ok(()),
        }
    }
}
