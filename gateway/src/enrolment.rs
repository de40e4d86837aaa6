//! The enrolment server: a member proves its name over TLS, makes one request and hangs up.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus::{
    Histogram, HistogramOpts, IntCounterVec, IntGauge, Registry, exponential_buckets,
};
use rekey_audit::Line;
use rekey_audit::action::{MEMBER_ENROL, MEMBER_LEAVE};
use rekey_serve::Throttle;
use rekey_serve::admission::{ConnectionLimiter, LimiterMetrics, Permit, Stage};
use rekey_serve::{self as serve, Stop, counters, registered};
use rekey_wire::enrol::{self, Action, Protocol, Reply, Request, RequestExtras};
use rekey_wire::{Refusal, exchange};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use crate::exchange::{Exchanges, Wish};
use crate::handshake::{self, Rejected};
use crate::operations::Operations;
use crate::pki::Holder;

const REFUSALS: [(Refusal, &str); 10] = [
    (Refusal::NoSuchGroup, "no_such_group"),
    (Refusal::NotAMember, "not_a_member"),
    (Refusal::Evicted, "evicted"),
    (Refusal::Revoked, "revoked"),
    (Refusal::WrongCredential, "wrong_credential"),
    (Refusal::Busy, "busy"),
    (Refusal::StoreUnavailable, "store_unavailable"),
    (Refusal::NotServedHere, "not_served_here"),
    (Refusal::BadRequest, "bad_request"),
    (Refusal::BadVersion, "bad_version"),
];

pub struct EnrolmentServer {
    operations: Arc<Operations>,
    timeout: Duration,
    limiter: ConnectionLimiter,
    granted: IntCounterVec,
    refused: IntCounterVec,
    seconds: Histogram,
    exchanges: Exchanges,
    log: Throttle,
}

/// A connection that has got as far as its request.
struct Asked {
    stream: TlsStream<TcpStream>,
    holder: Result<Holder, String>,
    question: Question,
}

enum Question {
    Enrol(Protocol, Result<(Request, RequestExtras), Refusal>),
    Exchange(Wish),
}

impl EnrolmentServer {
    pub fn new(
        operations: Arc<Operations>,
        timeout: Duration,
        max_connections: usize,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let reasons: Vec<_> = REFUSALS
            .iter()
            .map(|(_, label)| *label)
            .chain(handshake::REASONS)
            .collect();
        let refused = counters(
            registry,
            "rekeyd_enrolment_refusals_total",
            "Enrolment connections that got nothing, by reason",
            "reason",
            &reasons,
        )?;
        let granted = counters(
            registry,
            "rekeyd_enrolments_total",
            "Enrolment requests that were granted",
            "action",
            &["join", "resume", "leave"],
        )?;
        let open = IntGauge::new(
            "rekeyd_enrolment_connections",
            "Enrolment connections that are open",
        );
        let metrics = LimiterMetrics {
            open: registered(registry, open.map_err(io::Error::other)?)?,
            crowded_out: refused.with_label_values(&["crowded_out"]),
        };
        let seconds = exponential_buckets(0.001, 2.0, 14).and_then(|buckets| {
            let options = HistogramOpts::new(
                "rekeyd_enrolment_duration_seconds",
                "Time from a connection to its granted request",
            );
            Histogram::with_opts(options.buckets(buckets))
        });
        Ok(Arc::new(Self {
            operations,
            timeout,
            limiter: ConnectionLimiter::new(max_connections, Some(metrics)),
            granted,
            refused,
            seconds: registered(registry, seconds.map_err(io::Error::other)?)?,
            exchanges: Exchanges::new(registry)?,
            log: Throttle::default(),
        }))
    }

    pub async fn run(self: Arc<Self>, listener: TcpListener, stop: Stop) {
        let limiter = self.limiter.clone();
        serve::accept(listener, limiter, stop, |stream, peer, permit, stop| {
            self.clone().serve(stream, peer, permit, stop)
        })
        .await;
    }

    async fn serve(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        mut permit: Permit,
        mut stop: Stop,
    ) {
        let began = Instant::now();
        let heard = tokio::select! {
            heard = timeout(self.timeout, self.hear(stream, &mut permit)) => heard,
            () = stop.requested() => return,
        };
        let Asked {
            mut stream,
            holder,
            question,
        } = match heard.unwrap_or_else(|_| Err(Rejected::timeout())) {
            Ok(asked) => asked,
            Err(rejected) => return self.note_rejection(peer, &rejected),
        };
        permit.reach(Stage::Served);
        let (reply, is_refusal) = match question {
            Question::Enrol(protocol, request) => {
                let reply = self.decide(peer, holder, request).await;
                let is_refusal = matches!(reply, Reply::Refused(_));
                if !is_refusal {
                    self.seconds.observe(began.elapsed().as_secs_f64());
                }
                (reply.encode_in(protocol), is_refusal)
            }
            Question::Exchange(wish) => {
                let reply = self
                    .exchanges
                    .answer(&self.operations, peer, holder.ok(), wish);
                let reply = reply.await;
                (
                    reply.encode().into(),
                    matches!(reply, exchange::Reply::Denied(_)),
                )
            }
        };
        let deliver = async {
            // The reply is only buffered here, so that it leaves in one segment with the close.
            let session = stream.get_mut().1;
            session.set_buffer_limit(None);
            io::Write::write_all(&mut session.writer(), &reply)?;
            stream.shutdown().await
        };
        if matches!(timeout(self.timeout, deliver).await, Ok(Ok(()))) && is_refusal {
            permit.reach(Stage::Silent);
            handshake::linger(stream.into_inner().0).await;
        }
    }

    async fn hear(&self, stream: TcpStream, permit: &mut Permit) -> Result<Asked, Rejected> {
        let config = self.operations.pki().enrolment_tls.clone();
        let (mut stream, holder) = handshake::accept(stream, config, permit).await?;
        if let Some(wish) = Wish::hear(&mut stream).await? {
            return Ok(Asked {
                stream,
                holder,
                question: Question::Exchange(wish),
            });
        }
        let protocol =
            Protocol::from_alpn(stream.get_ref().1.alpn_protocol()).unwrap_or(Protocol::V1);
        let mut length = [0; enrol::LENGTH_BYTES];
        stream.read_exact(&mut length).await?;
        let request = match protocol.body_len(length) {
            Ok(length) => {
                let mut body = vec![0; length];
                stream.read_exact(&mut body).await?;
                Request::decode_in(protocol, &body)
            }
            Err(too_long) => Err(too_long),
        };
        Ok(Asked {
            stream,
            holder,
            question: Question::Enrol(protocol, request.map_err(Refusal::from)),
        })
    }

    async fn decide(
        &self,
        peer: SocketAddr,
        holder: Result<Holder, String>,
        request: Result<(Request, RequestExtras), Refusal>,
    ) -> Reply {
        let (holder, (request, extras)) = match (holder, request) {
            (Ok(holder), Ok(request)) => (holder, request),
            (Ok(holder), Err(refusal)) => {
                return self.refuse(refusal, peer, Some(holder.identity.name.as_str()), None);
            }
            (Err(detail), _) => {
                self.note_rejection(
                    peer,
                    &Rejected {
                        reason: "wrong_credential",
                        detail,
                    },
                );
                return Reply::Refused(Refusal::WrongCredential);
            }
        };
        let (name, group) = (holder.identity.name.clone(), request.group.clone());
        let action = match request.action {
            Action::Join => "join",
            Action::Resume(_) => "resume",
            Action::Leave => "leave",
        };
        let expires = humantime::format_rfc3339_seconds(holder.expires);
        let issued_ms = holder.identity.issued_ms;
        let reply = self.operations.enrol(holder, request, &extras).await;
        let detail =
            format!("{action}; credential issued at {issued_ms} ms, valid until {expires}");
        let line = Line {
            who: &format!("member at {peer}"),
            action: if action == "leave" {
                MEMBER_LEAVE
            } else {
                MEMBER_ENROL
            },
            group: Some(group.as_str()),
            name: Some(name.as_str()),
            detail: Some(&detail),
            ..Line::default()
        };
        audit(line, &reply);
        if let Reply::Refused(refusal) = reply {
            return self.refuse(refusal, peer, Some(name.as_str()), Some(group.as_str()));
        }
        self.granted.with_label_values(&[action]).inc();
        reply
    }

    fn refuse(
        &self,
        refusal: Refusal,
        peer: SocketAddr,
        name: Option<&str>,
        group: Option<&str>,
    ) -> Reply {
        let reason = REFUSALS
            .iter()
            .find(|(known, _)| *known == refusal)
            .map_or("other", |(_, label)| label);
        self.refused.with_label_values(&[reason]).inc();
        if self.log.allows() {
            tracing::info!(%peer, name, group, reason, "enrolment refused");
        }
        Reply::Refused(refusal)
    }

    fn note_rejection(&self, peer: SocketAddr, rejected: &Rejected) {
        let Rejected { reason, detail } = rejected;
        self.refused.with_label_values(&[reason]).inc();
        // Load balancers connect and hang up all day.
        if *reason != "hung_up" && self.log.allows() {
            tracing::info!(%peer, reason, detail, "enrolment refused");
        }
    }
}

/// Whatever may have taken effect leaves a line, before the member hears of it.
fn audit(line: Line<'_>, reply: &Reply) {
    let (result, epoch) = match reply {
        Reply::Welcome(welcome) => ("ok", Some(welcome.standing.epoch.0)),
        Reply::Left => ("ok", None),
        Reply::Refused(Refusal::StoreUnavailable) if line.action == MEMBER_LEAVE => {
            ("store_unavailable", None)
        }
        Reply::Refused(_) => return,
    };
    Line {
        result,
        epoch,
        ..line
    }
    .write();
}
