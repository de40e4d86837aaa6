//! The catch-up server: gives a member that has fallen behind its current keys over UDP.
//!
//! A request is parsed and counted against the rate limits before it costs any cryptography or any
//! of the engine's time. Whatever is over a limit is dropped without a word; members ask again.

mod limiter;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::{IntCounterVec, Registry};
use rekey_engine::{Engine, EngineError};
use rekey_wire::Signer;
use rekey_wire::catch_up::{MAX_BYTES, Request};
use rekey_wire::{Kind, Prefix};
use tokio::sync::Semaphore;

pub use self::limiter::CatchUpLimits;
use self::limiter::{Limiter, Over};
use self::socket::{Route, Socket};
use crate::background::Background;
use crate::counters::counters;

/// Requests that have been read and not yet answered.
const MAX_WAITING: usize = 8192;
/// Those of them that are in the engine's queue, which admin calls and enrolments need too.
const MAX_ASKING: usize = 512;
/// By now the member has asked again.
const GIVE_UP_AFTER: Duration = Duration::from_secs(5);

const RESULTS: [&str; 8] = [
    "answered",
    "refused",
    "malformed",
    "source_limited",
    "rate_limited",
    "busy",
    "not_served",
    "send_failed",
];

/// Answers catch-ups on threads of its own, until dropped.
pub struct CatchUpServer {
    shared: Arc<Shared>,
    addresses: Vec<SocketAddr>,
    _background: Background,
}

struct Shared {
    engine: Engine,
    signer: Arc<Signer>,
    limiter: Mutex<Limiter>,
    started: Instant,
    waiting: Arc<Semaphore>,
    asking: Semaphore,
    results: IntCounterVec,
}

impl CatchUpServer {
    /// `signer` is the engine's. A port of 0 picks a free one.
    pub fn start(
        listen: &[SocketAddr],
        limits: CatchUpLimits,
        engine: Engine,
        signer: Arc<Signer>,
        registry: &Registry,
    ) -> io::Result<Self> {
        let help = "Catch-up requests, by what became of them";
        let shared = Arc::new(Shared {
            engine,
            signer,
            limiter: Mutex::new(Limiter::new(limits)),
            started: Instant::now(),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
            asking: Semaphore::new(MAX_ASKING),
            results: counters(registry, "rekeyd_catch_ups_total", help, "result", &RESULTS)?,
        });
        // With two threads, one can empty the socket's buffer while the other signs.
        let (background, addresses) = Background::start("catch-up", 2, |_| {
            let serve = |&address| {
                let socket = Socket::bind(address)?;
                let bound = socket.address();
                tokio::spawn(shared.clone().receive(Arc::new(socket)));
                bound
            };
            listen.iter().map(serve).collect()
        })?;
        Ok(Self {
            shared,
            addresses,
            _background: background,
        })
    }

    /// Where it listens, in the order given.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub fn set_limits(&self, limits: CatchUpLimits) {
        self.shared.limiter().limits = limits;
    }
}

impl Shared {
    async fn receive(self: Arc<Self>, socket: Arc<Socket>) {
        // One byte more, so that a datagram that is too long does not pass as one that fits.
        let mut buffer = [0; MAX_BYTES + 1];
        loop {
            match socket.receive(&mut buffer).await {
                Ok((length, route)) => {
                    if let Err(result) = self.admit(&socket, route, &buffer[..length]) {
                        self.count(result);
                    }
                }
                Err(cause) => {
                    tracing::warn!(%cause, "cannot receive a catch-up request");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }

    fn admit(
        self: &Arc<Self>,
        socket: &Arc<Socket>,
        route: Option<Route>,
        datagram: &[u8],
    ) -> Result<(), &'static str> {
        let route = route
            .filter(|_| Request::parse(datagram).is_ok())
            .ok_or("malformed")?;
        self.limiter()
            .admit(route.peer.ip(), self.started.elapsed())
            .map_err(|over| match over {
                Over::Source => "source_limited",
                Over::All => "rate_limited",
            })?;
        let permit = self
            .waiting
            .clone()
            .try_acquire_owned()
            .map_err(|_| "busy")?;
        let (shared, socket, datagram) = (self.clone(), socket.clone(), datagram.to_vec());
        tokio::spawn(async move {
            let answered =
                tokio::time::timeout(GIVE_UP_AFTER, shared.answer(&socket, route, &datagram));
            shared.count(answered.await.unwrap_or("busy"));
            drop(permit);
        });
        Ok(())
    }

    async fn answer(&self, socket: &Socket, route: Route, datagram: &[u8]) -> &'static str {
        let Ok(request) = Request::parse(datagram) else {
            return "malformed";
        };
        let standing = {
            let _turn = self.asking.acquire().await;
            self.engine.standing(request.group, request.slot).await
        };
        let reply = match standing {
            Ok(Some(standing)) => request.answer(&standing, &self.signer),
            Ok(None) => request.refuse(&self.signer),
            Err(EngineError::Busy) => return "busy",
            Err(_) => return "not_served",
        };
        let has_keys = Prefix::parse(&reply).is_ok_and(|prefix| prefix.kind == Kind::CatchUpReply);
        match socket.reply(route, &reply).await {
            Ok(()) if has_keys => "answered",
            Ok(()) => "refused",
            Err(_) => "send_failed",
        }
    }

    fn limiter(&self) -> MutexGuard<'_, Limiter> {
        self.limiter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn count(&self, result: &str) {
        self.results.with_label_values(&[result]).inc();
    }
}
