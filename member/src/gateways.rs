//! Asks the gateways of a credential over TLS, each in turn, and says why none gave an answer.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rekey_transport::{Family, Interface, clock};
use rekey_wire::enrol::LENGTH_BYTES;
use rekey_wire::{Credential, WireError};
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
pub(crate) const OTHER_AUTHORITY: &str =
    "the credential's trust anchor did not sign its certificate; is this the wrong credential?";
const CHECK_THE_CLOCK: &str = "is this host's clock right?";

/// One request and its reply. `alpn` is the one of its protocols that the gateway chose.
pub(crate) trait Question: Sync {
    type Reply: Send;
    /// What a server that speaks none of the protocols does not offer.
    const WHAT: &'static str;

    fn protocols(&self) -> Vec<Vec<u8>>;
    fn encode(&self, alpn: &[u8]) -> Vec<u8>;
    fn body_len(&self, alpn: &[u8], length: [u8; LENGTH_BYTES]) -> Result<usize, WireError>;
    /// The inner error is the gateway's refusal.
    fn decode(&self, alpn: &[u8], body: &[u8]) -> Result<Result<Self::Reply, Error>, WireError>;

    /// What a failed connection means for this question.
    fn interpret(&self, error: Error) -> Error {
        error
    }
}

pub(crate) struct Gateways {
    credential: Mutex<Arc<Credential>>,
    pub interface: Option<String>,
    timeout: Duration,
    last_answered: Mutex<Option<SocketAddr>>,
}

pub(crate) struct Answer<R> {
    pub reply: R,
    /// When its request was sent, by [`clock::now`].
    pub asked_at: Instant,
    pub local: IpAddr,
    /// The gateways' addresses, starting with the one that answered.
    pub gateways: Vec<SocketAddr>,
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

impl Gateways {
    pub fn new(credential: &Credential, options: &Options) -> Result<Self, Error> {
        if let Some(Err(error)) = options.interface.as_deref().map(Interface::named)
            && !error.may_pass()
        {
            return Err(network(error));
        }
        Ok(Self {
            credential: Mutex::new(Arc::new(credential.clone())),
            interface: options.interface.clone(),
            timeout: options.timeout,
            last_answered: Mutex::new(None),
        })
    }

    /// The one that is shown from now on.
    pub fn credential(&self) -> Arc<Credential> {
        locked(&self.credential).clone()
    }

    pub fn replace_credential(&self, credential: Credential) {
        *locked(&self.credential) = Arc::new(credential);
    }

    /// Goes round the gateways until the timeout. A round that has begun is finished.
    pub async fn patiently<T, F>(&self, round: impl Fn() -> F) -> Result<T, Error>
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

    pub async fn ask_each<Q: Question>(&self, question: &Q) -> Result<Answer<Q::Reply>, Error> {
        self.ask_each_as(&self.credential(), question).await
    }

    pub async fn ask_each_as<Q: Question>(
        &self,
        credential: &Credential,
        question: &Q,
    ) -> Result<Answer<Q::Reply>, Error> {
        let (mut gateways, mut failures) = resolve(credential.gateways()).await;
        let last = *locked(&self.last_answered);
        let first = gateways.iter().position(|&gateway| Some(gateway) == last);
        gateways.rotate_left(first.unwrap_or(0));
        for _ in 0..gateways.len() {
            let attempt = async {
                let stream = timeout(CONNECT_TIMEOUT, self.connect(gateways[0])).await??;
                let local = stream.local_addr()?.ip();
                let asking = exchange(stream, credential, question);
                io::Result::Ok((timeout(EXCHANGE_TIMEOUT, asking).await??, local))
            };
            match attempt.await {
                Ok(((Ok(reply), asked_at), local)) => {
                    *locked(&self.last_answered) = Some(gateways[0]);
                    return Ok(Answer {
                        reply,
                        asked_at,
                        local,
                        gateways,
                    });
                }
                Ok(((Err(refusal), _), _)) => failures.push(refusal),
                Err(error) => {
                    failures.push(question.interpret(explain(gateways[0], &error, Q::WHAT)))
                }
            }
            gateways.rotate_left(1);
        }
        let weightiest = failures.into_iter().max_by_key(weight);
        Err(weightiest.expect("a credential names a gateway"))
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
}

/// Names are looked up afresh for each round, side by side.
async fn resolve(names: &[String]) -> (Vec<SocketAddr>, Vec<Error>) {
    let look_up = |name: &String| tokio::spawn(timeout(RESOLVE_TIMEOUT, lookup_host(name.clone())));
    let lookups: Vec<_> = names.iter().map(look_up).collect();
    let (mut addresses, mut failures) = (Vec::new(), Vec::new());
    for (name, lookup) in names.iter().zip(lookups) {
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

/// Gives the reply or the refusal, and when the request was sent.
async fn exchange<Q: Question>(
    stream: TcpStream,
    credential: &Credential,
    question: &Q,
) -> io::Result<(Result<Q::Reply, Error>, Instant)> {
    let mut config = credential.tls_config(&[]);
    config.alpn_protocols = question.protocols();
    let mut tls = TlsConnector::from(Arc::new(config))
        .connect(credential.server_name().clone(), stream)
        .await
        .map_err(unproven)?;
    let alpn = tls.get_ref().1.alpn_protocol().map(Vec::from);
    let alpn = alpn.ok_or_else(|| invalid_data(format!("it does not offer {}", Q::WHAT)))?;
    let (request, asked_at) = (question.encode(&alpn), clock::now());
    // In TLS 1.3 the verdict on our certificate comes after our side of the handshake. If the
    // gateway has hung up, reading finds its reason, so a failure to write is left to that.
    if tls.write_all(&request).await.is_ok() {
        let _ = tls.flush().await;
    }
    let mut length = [0; LENGTH_BYTES];
    tls.read_exact(&mut length).await?;
    let length = question.body_len(&alpn, length).map_err(invalid_data)?;
    let mut body = Zeroizing::new(vec![0; length]);
    tls.read_exact(&mut body).await?;
    let _ = tls.shutdown().await;
    let reply = question.decode(&alpn, &body).map_err(invalid_data)?;
    Ok((reply, asked_at))
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no panic while the lock is held")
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
        Error::Denied(denial) if denial.is_temporary() => Weight::Postponed,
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

fn explain(gateway: SocketAddr, error: &io::Error, what: &str) -> Error {
    use AlertDescription as Alert;
    let rejected = |cause: &str| Error::CredentialRejected(cause.to_owned());
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::AlertReceived(Alert::CertificateExpired)) => Error::CredentialExpired,
        Some(rustls::Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            rejected("its certificate is from an authority that the gateway does not trust")
        }
        Some(rustls::Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::AccessDenied,
        )) => rejected("its certificate is not accepted for client authentication"),
        Some(rustls::Error::AlertReceived(Alert::NoApplicationProtocol)) => Error::Protocol {
            gateway: gateway.to_string(),
            cause: format!("it does not offer {what}; is this an admin's credential?"),
        },
        Some(rustls::Error::InvalidCertificate(cause)) => Error::UntrustedGateway {
            gateway: gateway.to_string(),
            cause: match cause {
                CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                    OTHER_AUTHORITY.to_owned()
                }
                CertificateError::ExpiredContext { .. }
                | CertificateError::NotValidYetContext { .. } => {
                    format!("{cause}; {CHECK_THE_CLOCK}")
                }
                other => other.to_string(),
            },
        },
        _ => match error.kind() {
            io::ErrorKind::InvalidData => Error::Protocol {
                gateway: gateway.to_string(),
                cause: error.to_string(),
            },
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

fn invalid_data(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
