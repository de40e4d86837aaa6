//! The listener for `/metrics`, `/healthz` and `/readyz`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus::{Registry, TEXT_FORMAT};
use rekey_engine::Engine;
use tokio::sync::watch;

use crate::admission::ConnectionLimiter;
use crate::background::Background;
use crate::scrape::{Answers, Scraper};
use crate::{http, listener};

const MAX_CONNECTIONS: usize = 64;
/// How long the engine has to give its status.
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// Serves metrics and health over plain HTTP on a thread of its own, until dropped.
pub struct MetricsServer {
    phase: watch::Sender<Phase>,
    trouble: watch::Sender<Option<String>>,
    addresses: Vec<SocketAddr>,
    _background: Background,
}

#[derive(Clone)]
pub(crate) enum Phase {
    Starting,
    Serving(Engine),
    Stopping,
}

struct Shared {
    scraper: Scraper,
    phase: watch::Receiver<Phase>,
    trouble: watch::Receiver<Option<String>>,
}

impl MetricsServer {
    /// A port of 0 picks a free one. `/readyz` fails until [`Self::set_ready`] is called.
    pub fn start(listen: &[SocketAddr], registry: &Registry) -> io::Result<Self> {
        let (phase, watched) = watch::channel(Phase::Starting);
        let trouble = watch::Sender::new(None);
        let router = Router::new()
            .route("/metrics", get(metrics))
            .route(
                "/healthz",
                get(|State(shared)| verdict(shared, StatusCode::OK)),
            )
            .route(
                "/readyz",
                get(|State(shared)| verdict(shared, StatusCode::SERVICE_UNAVAILABLE)),
            )
            .with_state(Arc::new(Shared {
                scraper: Scraper::new(registry),
                phase: watched,
                trouble: trouble.subscribe(),
            }));
        let limiter = ConnectionLimiter::new(MAX_CONNECTIONS, None);
        let (background, addresses) = Background::start("metrics", 1, |stop| {
            let serve = |&address| {
                let (listener, router) = (listener::listen(address)?, router.clone());
                let bound = listener.local_addr();
                tokio::spawn(listener::accept(
                    listener,
                    limiter.clone(),
                    stop.clone(),
                    move |stream, _, permit, stop| {
                        let serving = http::serve(stream, router.clone(), stop);
                        async move {
                            serving.await;
                            drop(permit);
                        }
                    },
                ));
                bound
            };
            listen.iter().map(serve).collect()
        })?;
        Ok(Self {
            phase,
            trouble,
            addresses,
            _background: background,
        })
    }

    /// Where it listens, in the order given.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// From now on, health and readiness are this engine's.
    pub fn set_ready(&self, engine: Engine) {
        self.phase.send_replace(Phase::Serving(engine));
    }

    /// Something that the host lacks, and that the engine knows nothing of.
    pub fn set_trouble(&self, trouble: Option<String>) {
        self.trouble.send_replace(trouble);
    }

    pub fn set_stopping(&self) {
        self.phase.send_replace(Phase::Stopping);
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    let phase = shared.phase.borrow().clone();
    let answers = match phase {
        Phase::Serving(engine) => Answers::ask(&engine).await,
        Phase::Starting | Phase::Stopping => None,
    };
    let encoded = tokio::task::spawn_blocking(move || shared.scraper.render(answers.as_ref()));
    match encoded.await {
        Ok(Ok(text)) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        _ => (
            StatusCode::INTERNAL_SERVER_ERROR,
            "the metrics cannot be gathered\n",
        )
            .into_response(),
    }
}

/// A gateway that is starting or stopping is healthy but not ready: `meanwhile` says which is asked.
async fn verdict(shared: Arc<Shared>, meanwhile: StatusCode) -> (StatusCode, String) {
    let phase = shared.phase.borrow().clone();
    let of_host = shared.trouble.borrow().clone();
    let engine = match phase {
        Phase::Starting => match of_host {
            Some(trouble) => return (StatusCode::SERVICE_UNAVAILABLE, trouble + "\n"),
            None => return (meanwhile, "starting\n".to_owned()),
        },
        Phase::Stopping => return (meanwhile, "stopping\n".to_owned()),
        Phase::Serving(engine) => engine,
    };
    let trouble = match tokio::time::timeout(ANSWER_WITHIN, engine.status()).await {
        Ok(Ok(status)) => status.problem(),
        Ok(Err(cause)) => Some(cause.to_string()),
        Err(_) => Some("the engine does not answer".to_owned()),
    };
    match trouble.or(of_host) {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, trouble + "\n"),
    }
}
