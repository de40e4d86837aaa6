//! Asks the gateways of a credential over TLS, each in turn, and says why none gave keys.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rekey_transport::{Family, Interface, clock};
use rekey_wire::enrol::{self, Action, Protocol, Reply, Request, RequestExtras};
use rekey_wire::{Credential, ENROL_ALPN, GroupName, Welcome};
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, CertificateError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use zeroize::Zeroizing;

use crate::error::network;
use crate::key::later;
use crate::{Error, Options};

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Short, so that a dead gateway does not hold up the turn of the next. It allows one lost SYN.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);
/// For the handshake and the reply, which waits for an epoch to be committed.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_BACK_OFF: Duration = Duration::from_millis(200);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(5);
const CHECK_THE_CLOCK: &str = "is this host's clock right?";

/// A welcome, and what was learnt of the network in getting it.
pub(crate) struct Enrolled {
    pub welcome: Box<Welcome>,
    /// When its request was sent, by [`clock::now`].
    pub asked_at: Instant,
    pub interface: String,
    /// The gateways' addresses, starting with the one that answered.
    pub gateways: Vec<SocketAddr>,
}

pub(crate) struct Enroller {
    connector: TlsConnector,
    server_name: ServerName<'static>,
    gateways: Vec<String>,
    group: GroupName,
    interface: Option<String>,
    timeout: Duration,
    last_answered: Mutex<Option<SocketAddr>>,
}

struct Answer {
    reply: Reply,
    asked_at: Instant,
    local: IpAddr,
    gateways: Vec<SocketAddr>,
}

/// How much a failure says, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    /// What is at this address will not help.
    Stranger,
    Unreachable,
    /// A gateway said to try later or elsewhere.
    Postponed,
    /// A gateway said no.
    Final,
}

impl Enroller {
    pub fn new(credential: &Credential, group: &str, options: &Options) -> Result<Self, Error> {
        if let Some(Err(error)) = options.interface.as_deref().map(Interface::named)
            && !error.may_pass()
        {
            return Err(network(error));
        }
        let mut tls = credential.tls_config(ENROL_ALPN);
        tls.alpn_protocols = Protocol::alpn_names();
        Ok(Self {
            connector: Arc::new(tls).into(),
            server_name: credential.server_name().clone(),
            gateways: credential.gateways().to_vec(),
            group: GroupName::new(group)?,
            interface: options.interface.clone(),
            timeout: options.timeout,
            last_answered: Mutex::new(None),
        })
    }

    pub async fn join(&self) -> Result<Enrolled, Error> {
        let join = || async {
            // A gateway on loopback could be reached without it.
            if let Some(name) = &self.interface {
                Interface::named(name).map_err(network)?;
            }
            self.welcomed(self.ask_each(Action::Join).await?)
        };
        self.patiently(join).await
    }

    /// Asks each gateway once. The state machine decides when to ask again.
    pub async fn resume(&self, held: enrol::Held) -> Result<Enrolled, Error> {
        self.welcomed(self.ask_each(Action::Resume(held)).await?)
    }

    pub async fn leave(&self) -> Result<(), Error> {
        let answer = self.patiently(|| self.ask_each(Action::Leave)).await?;
        match answer.reply {
            Reply::Left => Ok(()),
            _ => Err(wrong_reply(answer.gateways[0])),
        }
    }

    fn welcomed(&self, answer: Answer) -> Result<Enrolled, Error> {
        let Reply::Welcome(welcome) = answer.reply else {
            return Err(wrong_reply(answer.gateways[0]));
        };
        let interface = match &self.interface {
            Some(name) => name.clone(),
            None => Interface::owning(answer.local).map_err(network)?.name,
        };
        Ok(Enrolled {
            welcome,
            asked_at: answer.asked_at,
            interface,
            gateways: answer.gateways,
        })
    }

    /// Goes round the gateways until the timeout. A round that has begun is finished.
    async fn patiently<T, F>(&self, round: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = later(Instant::now(), self.timeout);
        let mut window = FIRST_BACK_OFF;
        loop {
            let error = match round().await {
                Err(error) if may_pass(&error) => error,
                outcome => return outcome,
            };
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Err(error);
            }
            if window == FIRST_BACK_OFF {
                tracing::warn!("{error}; trying for {:.0} s more", left.as_secs_f64());
            }
            sleep(window.mul_f64(rand::random()).min(left)).await;
            window = (window * 2).min(LONGEST_BACK_OFF);
        }
    }

    async fn ask_each(&self, action: Action) -> Result<Answer, Error> {
        let request = Request {
            group: self.group.clone(),
            action,
        };
        let (mut gateways, mut failures) = self.resolve().await;
        let last = *self
            .last_answered
            .lock()
            .expect("no panic while the lock is held");
        let first = gateways.iter().position(|&gateway| Some(gateway) == last);
        gateways.rotate_left(first.unwrap_or(0));
        for _ in 0..gateways.len() {
            match self.ask(gateways[0], &request).await {
                Ok((Reply::Refused(refusal), ..)) => failures.push(refusal.into()),
                Ok((reply, asked_at, local)) => {
                    *self
                        .last_answered
                        .lock()
                        .expect("no panic while the lock is held") = Some(gateways[0]);
                    return Ok(Answer {
                        reply,
                        asked_at,
                        local,
                        gateways,
                    });
                }
                Err(error) => failures.push(error),
            }
            gateways.rotate_left(1);
        }
        let weightiest = failures.into_iter().max_by_key(weight);
        Err(weightiest.expect("a credential names a gateway"))
    }

    /// Names are looked up afresh for each round, side by side.
    async fn resolve(&self) -> (Vec<SocketAddr>, Vec<Error>) {
        let look_up =
            |name: &String| tokio::spawn(timeout(RESOLVE_TIMEOUT, lookup_host(name.clone())));
        let lookups: Vec<_> = self.gateways.iter().map(look_up).collect();
        let (mut addresses, mut failures) = (Vec::new(), Vec::new());
        for (name, lookup) in self.gateways.iter().zip(lookups) {
            let found: Vec<_> = match lookup.await {
                Ok(Ok(Ok(found))) => found.collect(),
                _ => Vec::new(),
            };
            if found.is_empty() {
                failures.push(unreachable(name, "its name does not resolve"));
            }
            for address in found {
                if !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        (addresses, failures)
    }

    async fn ask(
        &self,
        gateway: SocketAddr,
        request: &Request,
    ) -> Result<(Reply, Instant, IpAddr), Error> {
        let attempt = async {
            let stream = timeout(CONNECT_TIMEOUT, self.connect(gateway)).await??;
            let local = stream.local_addr()?.ip();
            let (reply, asked_at) =
                timeout(EXCHANGE_TIMEOUT, self.exchange(stream, request)).await??;
            Ok((reply, asked_at, local))
        };
        attempt.await.map_err(|error| explain(gateway, &error))
    }

    async fn connect(&self, gateway: SocketAddr) -> io::Result<TcpStream> {
        let socket = match unicast_interface(self.interface.as_deref(), gateway) {
            Some(name) => rekey_transport::tcp_socket(name, Family::of(gateway.ip()))?,
            None if gateway.is_ipv4() => TcpSocket::new_v4()?,
            None => TcpSocket::new_v6()?,
        };
        socket.set_nodelay(true)?;
        socket.connect(gateway).await
    }

    /// Gives the reply, and when the request was sent.
    async fn exchange(&self, stream: TcpStream, request: &Request) -> io::Result<(Reply, Instant)> {
        let mut tls = self
            .connector
            .connect(self.server_name.clone(), stream)
            .await
            .map_err(unproven)?;
        let protocol = Protocol::from_alpn(tls.get_ref().1.alpn_protocol())
            .ok_or_else(|| invalid_data("it does not offer enrolment"))?;
        let request = request.encode_in(protocol, &RequestExtras::default());
        let asked_at = clock::now();
        // In TLS 1.3 the verdict on our certificate comes after our side of the handshake. If the
        // gateway has hung up, reading finds its reason, so a failure to write is left to that.
        if tls.write_all(&request).await.is_ok() {
            let _ = tls.flush().await;
        }
        let mut length = [0; enrol::LENGTH_BYTES];
        tls.read_exact(&mut length).await?;
        let mut body = Zeroizing::new(vec![0; protocol.body_len(length).map_err(invalid_data)?]);
        tls.read_exact(&mut body).await?;
        let _ = tls.shutdown().await;
        Ok((
            Reply::decode_in(protocol, &body).map_err(invalid_data)?,
            asked_at,
        ))
    }
}

/// The interface that unicast to `gateway` is tied to. No other interface reaches loopback.
pub(crate) fn unicast_interface(configured: Option<&str>, gateway: SocketAddr) -> Option<&str> {
    configured.filter(|_| !gateway.ip().to_canonical().is_loopback())
}

/// Whether waiting may help. An interface may be late, and either side's clock not yet set.
fn may_pass(error: &Error) -> bool {
    match error {
        Error::Network(_) | Error::CredentialExpired => true,
        Error::UntrustedGateway { cause, .. } => cause.ends_with(CHECK_THE_CLOCK),
        _ => matches!(weight(error), Weight::Unreachable | Weight::Postponed),
    }
}

fn weight(error: &Error) -> Weight {
    match error {
        Error::UntrustedGateway { .. } | Error::Protocol { .. } => Weight::Stranger,
        Error::Unreachable { .. } => Weight::Unreachable,
        Error::Refused(refusal) if refusal.is_temporary() => Weight::Postponed,
        _ => Weight::Final,
    }
}

/// Until the handshake has ended, an alert may come from anyone, so it is no verdict on the credential.
fn unproven(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::AlertReceived(alert))
            if *alert != AlertDescription::NoApplicationProtocol =>
        {
            invalid_data(format!(
                "it broke off the handshake with the alert {alert:?}"
            ))
        }
        _ => error,
    }
}

fn explain(gateway: SocketAddr, error: &io::Error) -> Error {
    use AlertDescription as Alert;
    let rejected = |cause: &str| Error::CredentialRejected(cause.to_owned());
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::AlertReceived(Alert::CertificateExpired)) => Error::CredentialExpired,
        Some(rustls::Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            rejected("its certificate is from an authority that the gateway does not trust")
        }
        Some(rustls::Error::AlertReceived(
            Alert::BadCertificate | Alert::UnsupportedCertificate | Alert::CertificateUnknown | Alert::CertificateRequired | Alert::AccessDenied,
        )) => rejected("its certificate is not accepted for client authentication"),
        Some(rustls::Error::AlertReceived(Alert::NoApplicationProtocol)) => Error::Protocol {
            gateway: gateway.to_string(),
            cause: "it does not offer enrolment; is this an admin's credential?".to_owned(),
        },
        Some(rustls::Error::InvalidCertificate(cause)) => Error::UntrustedGateway {
            gateway: gateway.to_string(),
            cause: match cause {
                CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                    "the credential's trust anchor did not sign its certificate; is this the wrong credential?".to_owned()
                }
                CertificateError::ExpiredContext { .. } | CertificateError::NotValidYetContext { .. } => {
                    format!("{cause}; {CHECK_THE_CLOCK}")
                }
                other => other.to_string(),
            },
        },
        _ => match error.kind() {
            io::ErrorKind::InvalidData => Error::Protocol { gateway: gateway.to_string(), cause: error.to_string() },
            io::ErrorKind::UnexpectedEof => unreachable(gateway, "it hung up before it answered"),
            _ => unreachable(gateway, error),
        },
    }
}

fn unreachable(gateway: impl ToString, cause: impl ToString) -> Error {
    Error::Unreachable {
        gateway: gateway.to_string(),
        cause: cause.to_string(),
    }
}

fn wrong_reply(gateway: SocketAddr) -> Error {
    Error::Protocol {
        gateway: gateway.to_string(),
        cause: "its reply does not fit the request".to_owned(),
    }
}

fn invalid_data(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
