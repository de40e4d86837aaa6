//! A client of etcd that moves on to the next member when one fails, and says of every failed
//! request whether it can still take effect.

mod channel;
pub mod messages;
mod reads;
#[cfg(test)]
pub mod scripted;
#[cfg(test)]
pub mod simulated;
mod sizes;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use prost::Message;
use prost::bytes::Bytes;
use rekey_store::StoreError;
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use self::channel::{Channel, DENIED, LEARNER, NO_LEADER, STATUS};
pub use self::channel::{Replies, frame, root_cause};
use self::messages::{
    Alarms, Compare, LeaseGrant, LeaseId, LeaseResponse, Op, Span, StatusResponse, Txn,
    TxnResponse, WatchCreate, WatchRequest,
};
pub use self::sizes::Sizes;
use crate::lock::locked;

/// How long a request is tried for. It outlasts an election or two.
const PATIENCE: Duration = Duration::from_secs(8);
/// A request that reached a leader as it died gets no answer. Later attempts wait longer, since
/// etcd may just be slow.
const FIRST_ATTEMPT: Duration = Duration::from_secs(1);
const LEAST_TIME_TO_CONNECT: Duration = Duration::from_secs(1);

/// Where etcd is, and how to be let in.
pub struct Access {
    /// Hosts and ports.
    pub endpoints: Vec<String>,
    pub tls: Option<Arc<ClientConfig>>,
    /// A user and a password.
    pub login: Option<(String, Zeroizing<String>)>,
}

/// What became of a request that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It has had no effect, and will have none.
    Unsent,
    /// etcd has finished with it, and would say the same again. It may have had its effect all the
    /// same: the write that fills the quota is applied and then reported as failed.
    Refused,
    /// It may have had its effect, or may yet.
    Unknown,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct EtcdError {
    pub fate: Fate,
    pub cause: String,
}

impl EtcdError {
    fn new(fate: Fate, cause: impl ToString) -> Self {
        Self {
            fate,
            cause: cause.to_string(),
        }
    }

    /// Whether this gateway's user lacks the right.
    pub fn is_denial(&self) -> bool {
        self.fate == Fate::Refused && self.cause.ends_with(DENIED)
    }

    /// What it says of the member that was asked.
    pub fn state_of_member(&self) -> &'static str {
        match &*self.cause {
            NO_LEADER => "leaderless",
            LEARNER => "learner",
            _ => "down",
        }
    }
}

impl From<EtcdError> for StoreError {
    fn from(error: EtcdError) -> Self {
        Self::Unavailable(error.cause)
    }
}

/// Clones share one connection.
#[derive(Clone)]
pub struct Etcd(Arc<Shared>);

struct Shared {
    access: Arc<Access>,
    endpoints: Vec<String>,
    /// Connections live here, whoever makes the first request.
    runtime: Handle,
    /// Rises with each move to the next endpoint.
    turn: watch::Sender<usize>,
    channel: tokio::sync::Mutex<Option<(usize, Channel)>>,
    /// Since the last success, by endpoint.
    failures: Mutex<BTreeMap<String, String>>,
    /// The latest revision that etcd has shown.
    seen: Arc<AtomicI64>,
}

/// Paces the attempts at one request.
pub struct Attempts {
    began: Instant,
    made: u32,
    time: Duration,
}

impl Attempts {
    pub fn begin() -> Self {
        Self {
            began: Instant::now(),
            made: 0,
            time: FIRST_ATTEMPT,
        }
    }

    /// The time that the next attempt has, or `None` once patience has run out.
    pub async fn next(&mut self) -> Option<Duration> {
        if self.made > 0 {
            sleep(Duration::from_millis(10 << self.made.min(4))).await;
        }
        self.made += 1;
        self.time = self.time.max(self.began.elapsed() * 2 / 3);
        Some(
            self.time.min(
                PATIENCE
                    .checked_sub(self.began.elapsed())?
                    .max(FIRST_ATTEMPT),
            ),
        )
    }
}

impl Etcd {
    pub fn new(access: &Arc<Access>, runtime: &Handle) -> Self {
        Self::over(access, access.endpoints.clone(), runtime)
    }

    /// A client that keeps to some of the endpoints.
    pub fn over(access: &Arc<Access>, endpoints: Vec<String>, runtime: &Handle) -> Self {
        Self::with(access, endpoints, runtime, Arc::default())
    }

    /// A client with a connection of its own, whose reads are no older than this one's, and the reverse.
    pub fn sibling(&self) -> Self {
        let Shared {
            access,
            endpoints,
            runtime,
            seen,
            ..
        } = &*self.0;
        Self::with(access, endpoints.clone(), runtime, seen.clone())
    }

    fn with(
        access: &Arc<Access>,
        endpoints: Vec<String>,
        runtime: &Handle,
        seen: Arc<AtomicI64>,
    ) -> Self {
        Self(Arc::new(Shared {
            seen,
            access: access.clone(),
            turn: watch::Sender::new(rand::random_range(0..endpoints.len())),
            endpoints,
            runtime: runtime.clone(),
            channel: None.into(),
            failures: Mutex::default(),
        }))
    }

    /// Runs `work` on the client's runtime and waits for it. Not for async code.
    pub fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (done, result) = std::sync::mpsc::channel();
        self.0
            .runtime
            .spawn(async move { done.send(work.await).is_ok() });
        result
            .recv()
            .map_err(|_| StoreError::Unavailable("the gateway is stopping".into()))
    }

    /// For transactions that do no harm twice or late. Returns whether the conditions held at the
    /// last attempt.
    pub async fn txn(&self, compare: Vec<Compare>, success: Vec<Op>) -> Result<bool, EtcdError> {
        let response: TxnResponse = self
            .persist(
                "KV/Txn",
                frame(&Txn {
                    compare,
                    success,
                    failure: Vec::new(),
                }),
            )
            .await?;
        self.saw(response.header.revision);
        Ok(response.succeeded)
    }

    /// One attempt at a framed [`Txn`].
    pub async fn try_txn(&self, txn: Bytes, time: Duration) -> Result<TxnResponse, EtcdError> {
        let response: TxnResponse = self.attempt("KV/Txn", txn, time).await?;
        self.saw(response.header.revision);
        Ok(response)
    }

    pub async fn grant(&self, ttl: Duration) -> Result<LeaseResponse, EtcdError> {
        self.persist(
            "Lease/LeaseGrant",
            frame(&LeaseGrant {
                ttl_seconds: ttl.as_secs() as i64,
            }),
        )
        .await
    }

    pub async fn try_renew(&self, id: i64, time: Duration) -> Result<LeaseResponse, EtcdError> {
        self.attempt("Lease/LeaseKeepAlive", frame(&LeaseId { id }), time)
            .await
    }

    /// A lease that cannot be revoked ends by itself.
    pub async fn revoke(&self, id: i64) {
        let _ = timeout(
            2 * FIRST_ATTEMPT,
            self.persist::<()>("Lease/LeaseRevoke", frame(&LeaseId { id })),
        )
        .await;
    }

    pub async fn try_status(&self, time: Duration) -> Result<StatusResponse, EtcdError> {
        self.attempt(STATUS, frame(&()), time).await
    }

    /// How many alarms are raised.
    pub async fn try_alarms(&self, time: Duration) -> Result<usize, EtcdError> {
        // The empty request is the one that lists them.
        let Alarms { raised } = self.attempt("Maintenance/Alarm", frame(&()), time).await?;
        Ok(raised.len())
    }

    /// The changes to a span from a revision on. A member that has been cut off says nothing, so
    /// the watch is good only until the receiver changes, which it does when other requests fail.
    pub async fn watch(
        &self,
        span: Span,
        start_revision: i64,
    ) -> Result<(Replies, watch::Receiver<usize>), EtcdError> {
        let request = WatchRequest {
            create: WatchCreate {
                key: span.start,
                range_end: span.end,
                start_revision,
            },
        };
        let moved = self.0.turn.subscribe();
        let started = async {
            self.channel(FIRST_ATTEMPT)
                .await?
                .1
                .start("Watch/Watch", frame(&request))
                .await
        };
        let replies = timeout(PATIENCE, started)
            .await
            .map_err(|_| EtcdError::new(Fate::Unknown, "the watch did not start"))?;
        Ok((replies?, moved))
    }

    /// Why requests fail, with what each member last did.
    pub fn outage(&self) -> String {
        let failures = locked(&self.0.failures);
        let each: Vec<_> = failures
            .iter()
            .map(|(endpoint, cause)| format!("{endpoint}: {cause}"))
            .collect();
        if each.is_empty() {
            "etcd answers too slowly".to_owned()
        } else if failures.values().any(|cause| cause == NO_LEADER) {
            format!("etcd has no quorum ({})", each.join("; "))
        } else {
            format!(
                "etcd cannot be reached, or has no quorum ({})",
                each.join("; ")
            )
        }
    }

    async fn persist<T: Message + Default>(
        &self,
        method: &str,
        request: Bytes,
    ) -> Result<T, EtcdError> {
        let mut attempts = Attempts::begin();
        while let Some(time) = attempts.next().await {
            match self.attempt(method, request.clone(), time).await {
                Err(error) if error.fate != Fate::Refused => {}
                outcome => return outcome,
            }
        }
        Err(EtcdError::new(Fate::Unknown, self.outage()))
    }

    async fn attempt<T: Message + Default>(
        &self,
        method: &str,
        request: Bytes,
        time: Duration,
    ) -> Result<T, EtcdError> {
        let (turn, mut channel) = self.channel(time).await?;
        let late = |_| Err(EtcdError::new(Fate::Unknown, "no answer in time"));
        let reply = timeout(time, channel.call(method, request))
            .await
            .unwrap_or_else(late);
        reply
            .inspect(|_| locked(&self.0.failures).clear())
            .map_err(|error| self.failed(turn, error))
    }

    async fn channel(&self, time: Duration) -> Result<(usize, Channel), EtcdError> {
        let mut turn = *self.0.turn.borrow();
        let began = turn;
        let opening = async {
            let mut held = self.0.channel.lock().await;
            turn = *self.0.turn.borrow();
            if let Some(open) = held
                .as_ref()
                .filter(|(of, channel)| *of == turn && !channel.is_closed())
            {
                return Ok(open.clone());
            }
            let (access, endpoint) = (self.0.access.clone(), self.endpoint(turn).to_owned());
            let open = async move { timeout(PATIENCE, Channel::open(&access, &endpoint)).await };
            let Ok(Ok(channel)) = self.0.runtime.spawn(open).await else {
                return Err(EtcdError::new(Fate::Unsent, "no connection in time"));
            };
            Ok(held.insert((turn, channel?)).clone())
        };
        match timeout(time.max(LEAST_TIME_TO_CONNECT), opening).await {
            Ok(opened) => opened.map_err(|error| self.failed(turn, error)),
            // The time went on the endpoint that was current at first.
            Err(_) => {
                Err(self.failed(began, EtcdError::new(Fate::Unsent, "no connection in time")))
            }
        }
    }

    /// Of many requests that fail together, only the first moves on.
    fn failed(&self, turn: usize, error: EtcdError) -> EtcdError {
        if error.fate == Fate::Refused {
            return EtcdError::new(Fate::Refused, format!("etcd refuses: {error}"));
        }
        locked(&self.0.failures).insert(self.endpoint(turn).to_owned(), error.cause.clone());
        self.0.turn.send_if_modified(|current| {
            let first = *current == turn;
            *current += usize::from(first);
            first
        });
        error
    }

    fn endpoint(&self, turn: usize) -> &str {
        &self.0.endpoints[turn % self.0.endpoints.len()]
    }
}
