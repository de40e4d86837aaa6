//! The admin API's listeners: the Unix socket, and TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use prometheus::{IntCounterVec, Opts, Registry};
use rekey_serve::Throttle;
use rekey_serve::admission::{ConnectionLimiter, Permit};
use rekey_serve::{self as serve, Stop, http, registered};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::call::{Connection, Shared};
use super::caller::{Caller, Proof};
use super::routes;
use crate::handshake::{self, Rejected};
use crate::operations::Operations;

/// Administrators' connections, on the socket and again over TLS. More wait their turn.
pub const MAX_CONNECTIONS: usize = 512;
/// TLS connections that have yet to show an admin credential.
const MAX_STRANGERS: usize = 256;

pub struct AdminServer {
    shared: Arc<Shared>,
    routes: Router<Connection>,
    timeout: Duration,
    limiter: ConnectionLimiter,
    /// Apart from the socket's, so that the gateway's own machine can always get in.
    remote: Semaphore,
    /// Apart from that of forbidden calls, which failed handshakes must not crowd out of the audit.
    log: Throttle,
}

impl AdminServer {
    /// The most descriptors that its connections take.
    pub const DESCRIPTORS: usize = 2 * MAX_CONNECTIONS + MAX_STRANGERS;

    pub fn new(
        operations: Arc<Operations>,
        timeout: Duration,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let options = Opts::new(
            "rekeyd_admin_calls_total",
            "Admin calls, by kind and by result: ok or an error's code",
        );
        let counted = IntCounterVec::new(options, &["call", "result"]).map_err(io::Error::other)?;

        Ok(Arc::new(Self {
            routes: routes::router(&counted),
            shared: Arc::new(Shared::new(operations, registered(registry, counted)?)),
            timeout,
            limiter: ConnectionLimiter::new(MAX_STRANGERS, None),
            remote: Semaphore::new(MAX_CONNECTIONS),

            log: Throttle::default(),
        }))
    }

    pub async fn run_local(self: Arc<Self>, listener: UnixListener, mut stop: Stop) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        loop {
            let next = async {
                (
                    places.clone().acquire_owned().await,
                    listener.accept().await,
                )
            };
            let (permit, accepted) = tokio::select! {
                next = next => next,
                () = stop.requested() => return,
            };
            let stream = match accepted {
                Ok((stream, _)) => stream,
                Err(cause) => {
                    serve::pause_after(&cause).await;
                    continue;
                }
            };
            let router = self.router(Caller::local(&stream));
            let serving = http::serve(stream, router, stop.clone());
            tokio::spawn(async move {
                serving.await;
                drop(permit);
            });
        }
    }

    pub async fn run_remote(self: Arc<Self>, listener: TcpListener, stop: Stop) {
        let limiter = self.limiter.clone();
        serve::accept(listener, limiter, stop, |stream, peer, permit, stop| {
            self.clone().serve_remote(stream, peer, permit, stop)
        })
        .await;
    }

    async fn serve_remote(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        mut permit: Permit,
        mut stop: Stop,
    ) {
        let operations = &self.shared.operations;
        let pki = operations.pki();
        let handshake = handshake::accept(stream, pki.admin_tls.clone(), &mut permit);
        let shaken = tokio::select! {
            shaken = timeout(self.timeout, handshake) => shaken,
            () = stop.requested() => return,
        };
        let (stream, holder) = match shaken.unwrap_or_else(|_| Err(Rejected::timeout())) {
            Ok(shaken) => shaken,
            Err(Rejected { reason, detail }) => {
                self.shared
                    .counted
                    .with_label_values(&["connect", reason])
                    .inc();
                if reason != "hung_up" && self.log.allows() {
                    tracing::info!(%peer, reason, detail, "admin connection refused");
                }
                return;
            }
        };
        let chain = stream
            .get_ref()
            .1
            .peer_certificates()
            .unwrap_or_default()
            .to_vec();
        let caller = Caller::remote(
            peer,
            Proof {
                holder,
                chain,
                verified_by: pki,
            },
        );
        let is_admin = caller.authorise(operations).await.is_ok();
        let serving = http::serve(stream, self.router(caller), stop);
        if is_admin {
            let _turn = self.remote.acquire().await;
            drop(permit);
            serving.await;
        } else {
            // It keeps its permit just long enough to be told why.
            let _ = timeout(self.timeout, serving).await;
        }
    }

    fn router(&self, caller: Caller) -> Router {
        self.routes.clone().with_state(Connection {
            shared: self.shared.clone(),
            caller: Arc::new(caller),
        })
    }
}
