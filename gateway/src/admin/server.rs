//! The admin API's listeners, and what every call goes through: authorisation, audit and metrics.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus::{IntCounterVec, Opts, Registry};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::audit::Audit;
use super::call::{Calls, ROUTES, Routed};
use super::caller::{Caller, Proof};
use super::error::ApiError;
use crate::operations::Operations;
use crate::serve::lobby::{Lobby, Place};
use crate::serve::throttle::Throttle;
use crate::serve::tls::{self, Rejected};
use crate::serve::{self, Stop, http, registered};

/// Administrators' connections, on the socket and again over TLS. More wait their turn.
pub const MAX_CONNECTIONS: usize = 512;
/// TLS connections that have yet to show an admin credential.
const MAX_STRANGERS: usize = 256;

pub struct AdminServer {
    calls: Calls,
    timeout: Duration,
    lobby: Lobby,
    /// Apart from the socket's, so that the gateway's own machine can always get in.
    remote: Semaphore,
    counted: IntCounterVec,
    /// Two, so that failed handshakes cannot crowd forbidden calls out of the audit.
    log: Throttle,
    forbidden_log: Throttle,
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
        for (.., name) in ROUTES {
            counted.with_label_values(&[name, "ok"]);
        }
        Ok(Arc::new(Self {
            calls: Calls::new(operations),
            timeout,
            lobby: Lobby::new(MAX_STRANGERS, None),
            remote: Semaphore::new(MAX_CONNECTIONS),
            counted: registered(registry, counted)?,
            log: Throttle::default(),
            forbidden_log: Throttle::default(),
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
            let (place, accepted) = tokio::select! {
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
                drop(place);
            });
        }
    }

    pub async fn run_remote(self: Arc<Self>, listener: TcpListener, stop: Stop) {
        let lobby = self.lobby.clone();
        serve::accept(listener, lobby, stop, |stream, peer, place, stop| {
            self.clone().serve_remote(stream, peer, place, stop)
        })
        .await;
    }

    async fn serve_remote(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        mut place: Place,
        mut stop: Stop,
    ) {
        let operations = &self.calls.operations;
        let pki = operations.pki();
        let handshake = tls::handshake(stream, pki.admin_tls.clone(), &mut place);
        let shaken = tokio::select! {
            shaken = timeout(self.timeout, handshake) => shaken,
            () = stop.requested() => return,
        };
        let (stream, holder) = match shaken.unwrap_or_else(|_| Err(Rejected::timeout())) {
            Ok(shaken) => shaken,
            Err(Rejected { reason, detail }) => {
                self.counted.with_label_values(&["connect", reason]).inc();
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
            drop(place);
            serving.await;
        } else {
            // It stays in the lobby, just long enough to be told why.
            let _ = timeout(self.timeout, serving).await;
        }
    }

    fn router(self: &Arc<Self>, caller: Caller) -> Router {
        let (server, caller) = (self.clone(), Arc::new(caller));
        Router::new().fallback(move |request| async move {
            // On a task of its own, a call is finished and audited even if its caller hangs up.
            let answer = tokio::spawn(async move { server.answer(&caller, request).await }).await;
            answer.unwrap_or_else(|cause| ApiError::internal(cause).into_response())
        })
    }

    async fn answer(&self, caller: &Caller, request: Request) -> Response {
        let routed = Routed::find(request.method(), request.uri().path());
        let action = routed.as_ref().map_or("unknown", |routed| routed.name);
        let is_routine = routed.as_ref().map_or(true, Routed::is_routine);
        let mut audit = Audit::default();
        let answer = async {
            caller.authorise(&self.calls.operations).await?;
            self.calls
                .run(caller, &routed?, request.into_body(), &mut audit)
                .await
        };
        let answer = answer.await;

        let error = answer.as_ref().err();
        let result = error.map_or("ok", |error| error.code);
        let forbidden = error.is_some_and(|error| error.status == StatusCode::FORBIDDEN);
        self.counted.with_label_values(&[action, result]).inc();
        let is_audited = if forbidden {
            self.forbidden_log.allows()
        } else {
            !is_routine
        };
        if is_audited {
            audit.write(
                &caller.who,
                action,
                result,
                error.map(|error| error.message.as_str()),
            );
        }
        let mut response = answer.into_response();
        if forbidden {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}
