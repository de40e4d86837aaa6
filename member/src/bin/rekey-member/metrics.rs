//! The agent's Prometheus metrics, and the small HTTP server that gives them.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::core::Collector;
use prometheus::{Gauge, IntCounter, IntCounterVec, Opts, Registry, TextEncoder};
use rekey_member::{Dropped, Event, Member, Via};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::failure::Failure;

const MAX_CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(5);
const MAX_REQUEST_BYTES: usize = 16 << 10;
pub const VALID: &str = "the metric's name is valid and its own";

/// What is counted from events. The rest is read from the member at each scrape.
#[derive(Clone)]
pub struct Metrics {
    member: Member,
    group: String,
    keys: IntCounterVec,
    expiries: IntCounter,
    silent: Gauge,
    /// What the command counts besides.
    others: Vec<IntCounterVec>,
}

/// Binds before enrolment, so that a wrong address joins no group.
pub async fn listen(address: Option<SocketAddr>) -> Result<Option<TcpListener>, Failure> {
    let Some(address) = address else {
        return Ok(None);
    };
    if !address.ip().is_unspecified()
        && let Err(absent) = rekey_transport::Interface::owning(address.ip())
    {
        tracing::warn!("{absent}; metrics are served once one has");
    }
    let listener = rekey_transport::tcp_listener(address);
    listener
        .map(Some)
        .map_err(|cause| Failure::failed(format!("cannot serve metrics on {address}: {cause}")))
}

pub fn via_name(via: Via) -> &'static str {
    match via {
        Via::Multicast => "multicast",
        Via::CatchUp => "catch_up",
        Via::Enrolment => "enrolment",
    }
}

impl Metrics {
    pub fn serve(
        listener: Option<TcpListener>,
        member: &Member,
        group: &str,
        others: Vec<IntCounterVec>,
    ) -> Self {
        let metrics = Self {
            others,
            member: member.clone(),
            group: group.to_owned(),
            keys: IntCounterVec::new(
                Opts::new("keys_total", "Keys received, by the way they came."),
                &["via"],
            )
            .expect(VALID),
            expiries: IntCounter::new(
                "key_expiries_total",
                "Keys dropped at their lifetime with no successor.",
            )
            .expect(VALID),
            silent: Gauge::new(
                "multicast_silent",
                "1 while the member keeps up by unicast alone.",
            )
            .expect(VALID),
        };
        for via in [Via::Multicast, Via::CatchUp, Via::Enrolment] {
            metrics.keys.with_label_values(&[via_name(via)]);
        }
        if let Some(listener) = listener {
            tokio::spawn(metrics.clone().accept(listener));
        }
        metrics
    }

    pub fn record(&self, event: &Event) {
        match event {
            Event::Key(key) => self.keys.with_label_values(&[via_name(key.via())]).inc(),
            Event::Expired { .. } => self.expiries.inc(),
            Event::MulticastSilent => self.silent.set(1.0),
            Event::MulticastRestored => self.silent.set(0.0),
            _ => {}
        }
    }

    async fn accept(self, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let metrics = self.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(metrics.respond(request.uri().path())))
            });
            let mut http = http1::Builder::new();
            let connection = http
                .keep_alive(false)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                let _ = timeout(CONNECTION_TIME, connection).await;
                drop(place);
            });
        }
    }

    fn respond(&self, path: &str) -> Response<String> {
        let (status, body) = match path {
            "/metrics" => (StatusCode::OK, self.render()),
            _ => (StatusCode::NOT_FOUND, "try /metrics\n".to_owned()),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(
            CONTENT_TYPE,
            HeaderValue::from_static(prometheus::TEXT_FORMAT),
        );
        response
    }

    fn render(&self) -> String {
        let labels = HashMap::from([("group".to_owned(), self.group.clone())]);
        let registry =
            Registry::new_custom(Some("rekeyd_member".to_owned()), Some(labels)).expect(VALID);
        let add = |collector: Box<dyn Collector>| registry.register(collector).expect(VALID);
        let counter = |name: &str, help: &str, value| {
            let counter = IntCounter::new(name, help).expect(VALID);
            counter.inc_by(value);
            add(Box::new(counter));
        };
        let gauge = |name: &str, help: &str, value| {
            let gauge = Gauge::new(name, help).expect(VALID);
            gauge.set(value);
            add(Box::new(gauge));
        };
        add(Box::new(self.keys.clone()));
        add(Box::new(self.expiries.clone()));
        add(Box::new(self.silent.clone()));
        for family in &self.others {
            add(Box::new(family.clone()));
        }

        let key = self.member.key();
        gauge(
            "has_key",
            "1 while the member holds a key.",
            key.is_ok().into(),
        );
        if let Ok(key) = key {
            let left = key.expires_at().saturating_duration_since(Instant::now());
            gauge("epoch", "The epoch of the newest key.", key.epoch() as f64);
            gauge(
                "key_remaining_seconds",
                "Time until the newest key expires.",
                left.as_secs_f64(),
            );
        }
        if let Some(credential) = self.member.credential()
            && let Some(expires) = credential.expires()
        {
            let expires = expires.duration_since(UNIX_EPOCH).unwrap_or_default();
            gauge(
                "credential_expiry_timestamp_seconds",
                "When the credential in use runs out.",
                expires.as_secs_f64(),
            );
            let renewal = credential.renewal_lifetime().unwrap_or_default();
            gauge(
                "credential_renewal_lifetime_seconds",
                "The lifetime of each renewal, or 0 if the credential is not renewable.",
                renewal.as_secs_f64(),
            );
        }
        gauge(
            "credential_saved",
            "0 while the credential in use is a renewal that could not be saved.",
            self.member.is_credential_saved().into(),
        );
        let fallbacks = self.member.network().fallbacks;
        gauge(
            "losing_epochs",
            "1 while epochs keep getting lost although multicast arrives.",
            fallbacks.epochs_lost.into(),
        );
        gauge(
            "catch_ups_unanswered",
            "1 while the member makes good its losses over TLS.",
            fallbacks.catch_ups_unanswered.into(),
        );
        let counters = self.member.counters();
        counter("datagrams_total", "Datagrams received.", counters.datagrams);
        counter(
            "repaired_packets_total",
            "Packets rebuilt from parity.",
            counters.repaired,
        );
        counter(
            "catch_up_requests_total",
            "Catch-up requests sent.",
            counters.catch_up_requests,
        );
        counter(
            "reenrolments_total",
            "Attempts to enrol again over TLS.",
            counters.reenrolments,
        );
        counter(
            "log_dropped_lines_total",
            "Log lines that stderr did not take.",
            rekey_log::health().dropped.ordinary,
        );
        let dropped = Opts::new("dropped_datagrams_total", "Datagrams dropped, by reason.");
        let dropped = IntCounterVec::new(dropped, &["reason"]).expect(VALID);
        for reason in Dropped::ALL {
            dropped
                .with_label_values(&[reason.name()])
                .inc_by(counters.dropped(reason));
        }
        add(Box::new(dropped));
        TextEncoder::new()
            .encode_to_string(&registry.gather())
            .expect(VALID)
    }
}
