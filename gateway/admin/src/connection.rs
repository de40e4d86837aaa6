//! A client's connections to the admin API: opening them, and keeping idle ones for reuse.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rekey_wire::Credential;
use rustls::{AlertDescription, CertificateError};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::error::ClientError;
use crate::limits::IDLE;
use crate::socket;

const CONNECT_WITHIN: Duration = Duration::from_secs(10);

pub type Connection = SendRequest<Full<Bytes>>;

pub enum Target {
    Socket(PathBuf),
    Tls(Box<Credential>),
}

pub struct Pool {
    target: Target,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Pool {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            idle: Mutex::default(),
        }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.target, Target::Tls(_))
    }

    pub async fn take(&self) -> Result<Connection, ClientError> {
        while let Some(mut connection) = self.newest_idle() {
            if connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        match &self.target {
            Target::Socket(path) => open_local(path).await,
            Target::Tls(credential) => open_remote(credential).await,
        }
    }

    /// Its last answer has been read whole.
    pub fn give_back(&self, connection: Connection) {
        self.idle().push((connection, Instant::now()));
    }

    fn newest_idle(&self) -> Option<Connection> {
        let mut idle = self.idle();
        // Well before the gateway closes them, so that no request meets a closing connection.
        idle.retain(|(_, since)| since.elapsed() < IDLE / 2);
        idle.pop().map(|(connection, _)| connection)
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Connection, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What to tell the user about a connection that failed after it was opened.
pub fn broken(error: &(dyn Error + 'static)) -> ClientError {
    let causes: Vec<_> = std::iter::successors(Some(error), |&error| error.source()).collect();
    let rejection = causes
        .iter()
        .filter_map(|cause| cause.downcast_ref())
        .find_map(credential_fault);
    ClientError::Connection(rejection.map(str::to_owned).unwrap_or_else(|| {
        let cause = causes.last().unwrap_or(&error);
        format!("the connection to the gateway broke ({cause}); the call may have taken effect, and is safe to repeat")
    }))
}

fn credential_fault(error: &io::Error) -> Option<&'static str> {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    Some(match error.get_ref()?.downcast_ref()? {
        AlertReceived(AlertDescription::CertificateExpired) => {
            "this credential has expired, or is not valid yet"
        }
        AlertReceived(AlertDescription::UnknownCA) => {
            "the gateway does not trust the authority that issued this credential"
        }
        AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "this is not an admin credential, or its address is not the admin API's; issue one with `rekeyctl credential issue --admin`"
        }
        InvalidCertificate(CertificateError::UnknownIssuer) => {
            "this credential is for another gateway: it does not trust this one's certificate"
        }
        _ => return None,
    })
}

async fn open_local(path: &Path) -> Result<Connection, ClientError> {
    let stream = socket::connect(path).await.map_err(|cause| {
        let advice = match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                "; is `rekeyd run` running?"
            }
            io::ErrorKind::PermissionDenied => "; run this as root or as the gateway's user",
            _ => "",
        };
        ClientError::Connection(format!(
            "cannot reach the gateway at {}: {cause}{advice}",
            path.display()
        ))
    })?;
    speak_http(stream).await
}

/// Tries the credential's addresses in turn.
async fn open_remote(credential: &Credential) -> Result<Connection, ClientError> {
    let connector = TlsConnector::from(Arc::new(credential.tls_config(b"http/1.1")));
    let mut failures = Vec::new();
    for address in credential.gateways() {
        let attempt = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            connector
                .connect(credential.server_name().clone(), stream)
                .await
        };
        match tokio::time::timeout(CONNECT_WITHIN, attempt)
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Ok(stream) => return speak_http(stream).await,
            Err(cause) => failures.push(match credential_fault(&cause) {
                Some(fault) => format!("{address}: {fault}"),
                None => format!("cannot reach the gateway at {address}: {cause}"),
            }),
        }
    }
    Err(ClientError::Connection(failures.join("; ")))
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<Connection, ClientError> {
    let (connection, driver) = http1::handshake(TokioIo::new(stream))
        .await
        .map_err(|cause| broken(&cause))?;
    tokio::spawn(driver);
    Ok(connection)
}
