//! The enrolment port's other two protocols: accepting an invitation, and renewing a credential.

use std::io;
use std::net::SocketAddr;

use prometheus::{IntCounterVec, Opts, Registry};
use rekey_audit::Line;
use rekey_identity::{Exchange, Holder};
use rekey_serve::{Throttle, registered};
use rekey_wire::enrol;
use rekey_wire::exchange::{ACCEPT_ALPN, Denial, RENEW_ALPN, Reply, Request};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use crate::answers::date;
use crate::operations::Operations;

/// What a client wants certified.
pub struct Wish {
    exchange: Exchange,
    /// `None` if the request cannot be read, or does not prove that the client holds the key.
    key: Option<[u8; 32]>,
}

pub struct Exchanges {
    counted: IntCounterVec,
    denials: Throttle,
}

impl Wish {
    /// `None`, with nothing read, on a connection of another protocol.
    pub async fn hear(stream: &mut TlsStream<TcpStream>) -> io::Result<Option<Self>> {
        let exchange = match stream.get_ref().1.alpn_protocol() {
            Some(ACCEPT_ALPN) => Exchange::Accept,
            Some(RENEW_ALPN) => Exchange::Renew,
            _ => return Ok(None),
        };
        let mut length = [0; enrol::LENGTH_BYTES];
        stream.read_exact(&mut length).await?;
        let mut body = vec![0; enrol::body_len(length).unwrap_or(0)];
        stream.read_exact(&mut body).await?;
        let shown = stream.get_ref().1.peer_certificates();
        let proof = Request::decode(&body)
            .ok()
            .zip(shown.and_then(<[_]>::first));
        let key = proof.and_then(|(request, shown)| request.verify(shown));
        Ok(Some(Self { exchange, key }))
    }
}

impl Exchanges {
    pub fn new(registry: &Registry) -> io::Result<Self> {
        let options = Opts::new(
            "rekeyd_credential_exchanges_total",
            "Requests to accept an invitation or renew a credential, by result: ok or why not",
        );
        let counted = IntCounterVec::new(options, &["action", "result"]);
        let counted = registered(registry, counted.map_err(io::Error::other)?)?;
        for action in ["accept", "renew"] {
            let denials = Denial::ALL.map(|(_, name)| name);
            for result in denials.into_iter().chain(["ok"]) {
                counted.with_label_values(&[action, result]);
            }
        }
        Ok(Self {
            counted,
            denials: Throttle::default(),
        })
    }

    pub async fn answer(
        &self,
        operations: &Operations,
        peer: SocketAddr,
        holder: Option<Holder>,
        Wish { exchange, key }: Wish,
    ) -> Reply {
        let (label, action, wrong_holder) = match exchange {
            Exchange::Accept => ("accept", "credential_accept", Denial::NotAnInvitation),
            Exchange::Renew => ("renew", "credential_renew", Denial::NotRenewable),
        };
        let outcome = match (&holder, key) {
            (None, _) => Err(wrong_holder),
            (_, None) => Err(Denial::BadRequest),
            (Some(holder), Some(key)) => {
                let (credentials, pki) = (operations.credentials(), operations.pki());
                credentials.exchange(&pki, exchange, holder, key).await
            }
        };
        let mut denials = Denial::ALL.into_iter();
        let denied = denials.find(|(denial, _)| outcome.as_ref().err() == Some(denial));
        let result = denied.map_or("ok", |(_, name)| name);
        self.counted.with_label_values(&[label, result]).inc();
        // A second use of an invitation is the sign of a theft, and is limited for each name.
        if matches!(outcome, Ok(_) | Err(Denial::Used)) || self.denials.allows() {
            let name = holder.as_ref().map(|holder| holder.identity.name.as_str());
            let granted = outcome.as_ref().ok().zip(key);
            let detail = granted.map(|((_, expires), key)| {
                format!("key {} until {}", hex::encode(key), date(*expires))
            });
            let who = format!("tls {peer} {}", name.unwrap_or("nobody"));
            let line = Line {
                who: &who,
                action,
                name,
                detail: detail.as_deref(),
                result,
                ..Line::default()
            };
            line.write();
        }
        outcome.map_or_else(Reply::Denied, |(grant, _)| Reply::Granted(grant))
    }
}
