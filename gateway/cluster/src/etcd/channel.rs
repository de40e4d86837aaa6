//! One gRPC connection to one etcd member.

use std::error::Error;
use std::io;
use std::sync::{Arc, Once};

use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{self, SendRequest};
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Request};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use prost::bytes::{Buf, Bytes, BytesMut};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use zeroize::Zeroize;

use super::messages::{Authenticate, Token};
use super::{Access, EtcdError, Fate};

/// Above any page that we ask for.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
pub const NO_LEADER: &str = "etcdserver: no leader";
pub const LEARNER: &str = "etcdserver: rpc not supported for learner";
pub const DENIED: &str = "etcdserver: permission denied";
const AUTH_OFF: &str = "etcdserver: authentication is not enabled";
const NO_USER: &str = "etcdserver: user name is empty";
pub const STATUS: &str = "Maintenance/Status";

#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Full<Bytes>>,
    base: Arc<str>,
    token: Option<HeaderValue>,
    /// There is a password, and etcd wanted none when the connection was made.
    login_unused: bool,
}

/// The messages that answer one request.
pub struct Replies {
    body: Incoming,
    buffer: BytesMut,
}

/// A message as gRPC carries it.
pub fn frame(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(PREFIX_BYTES + length);
    framed.push(0);
    framed.extend((length as u32).to_be_bytes());
    message.encode(&mut framed).expect("a vector grows");
    framed.into()
}

impl Channel {
    /// Connects and, with a password, logs in.
    pub async fn open(access: &Access, endpoint: &str) -> Result<Self, EtcdError> {
        let unsent =
            |cause: &(dyn Error + 'static)| EtcdError::new(Fate::Unsent, root_cause(cause));
        let stream = connect(access, endpoint, b"h2")
            .await
            .map_err(|cause| unsent(&cause))?;
        let (sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream))
            .await
            .map_err(|cause| unsent(&cause))?;
        tokio::spawn(driver);
        let scheme = if access.tls.is_some() {
            "https"
        } else {
            "http"
        };
        let mut channel = Self {
            sender,
            base: format!("{scheme}://{endpoint}/etcdserverpb.").into(),
            token: None,
            login_unused: false,
        };
        if let Some((name, password)) = &access.login {
            let mut request = Authenticate {
                name: name.clone(),
                password: password.to_string(),
            };
            let framed = frame(&request);
            request.password.zeroize();
            match channel.call("Auth/Authenticate", framed).await {
                Ok(Token { token }) => {
                    channel.token = Some(token.parse().map_err(|cause| unsent(&cause))?);
                }
                Err(error) if error.cause == AUTH_OFF => {
                    static WARNED: Once = Once::new();
                    WARNED.call_once(|| tracing::warn!("etcd's authentication is off, so cluster.etcd_user is not used until it is on"));
                    channel.login_unused = true;
                }
                Err(error) if error.fate == Fate::Refused => return Err(error),
                Err(error) => return Err(EtcdError::new(Fate::Unsent, error)),
            }
        }
        Ok(channel)
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub async fn call<T: Message + Default>(
        &mut self,
        method: &str,
        request: Bytes,
    ) -> Result<T, EtcdError> {
        self.exchange(method, request).await.map_err(|error| {
            // Authentication has been switched on since, and a new connection logs in. Without a
            // token, etcd goes by the name in a client certificate, if there is one.
            let wants_login = self.login_unused && [NO_USER, DENIED].contains(&&*error.cause);
            if wants_login {
                EtcdError::new(Fate::Unsent, error)
            } else {
                error
            }
        })
    }

    async fn exchange<T: Message + Default>(
        &mut self,
        method: &str,
        request: Bytes,
    ) -> Result<T, EtcdError> {
        let mut replies = self.start(method, request).await?;
        let reply = replies.next().await?;
        // Dropping a stream before its end would reset it.
        while replies.next::<()>().await?.is_some() {}
        reply.ok_or_else(|| EtcdError::new(Fate::Unknown, "it gave no answer"))
    }

    pub async fn start(&mut self, method: &str, body: Bytes) -> Result<Replies, EtcdError> {
        let mut request = Request::post(format!("{}{method}", self.base))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        if method != STATUS {
            // A member that knows no leader then refuses at once, before it proposes anything.
            request = request.header("hasleader", "true");
        }
        if let Some(token) = &self.token {
            request = request.header("token", token);
        }
        let request = request
            .body(Full::new(body))
            .map_err(|cause| EtcdError::new(Fate::Unsent, cause))?;
        let response = self.sender.send_request(request).await.map_err(broken)?;
        if !response.status().is_success() {
            return Err(EtcdError::new(
                Fate::Unknown,
                format!("it answers HTTP {}", response.status()),
            ));
        }
        check_status(response.headers())?;
        Ok(Replies {
            body: response.into_body(),
            buffer: BytesMut::new(),
        })
    }
}

impl Replies {
    /// `None` at the end.
    pub async fn next<T: Message + Default>(&mut self) -> Result<Option<T>, EtcdError> {
        let garbled = || EtcdError::new(Fate::Unknown, "its answer is not one that etcd gives");
        loop {
            if let Some(&[compressed, length @ ..]) = self.buffer.first_chunk::<PREFIX_BYTES>() {
                let length = u32::from_be_bytes(length) as usize;
                if compressed != 0 || length > MAX_MESSAGE_BYTES {
                    return Err(garbled());
                }
                if self.buffer.len() >= PREFIX_BYTES + length {
                    self.buffer.advance(PREFIX_BYTES);
                    return T::decode(self.buffer.split_to(length).freeze())
                        .map(Some)
                        .map_err(|_| garbled());
                }
            }
            match self
                .body
                .frame()
                .await
                .transpose()
                .map_err(broken)?
                .map(|frame| frame.into_data())
            {
                Some(Ok(data)) => self.buffer.extend_from_slice(&data),
                Some(Err(frame)) => frame.trailers_ref().map_or(Ok(()), check_status)?,
                None if self.buffer.is_empty() => return Ok(None),
                None => return Err(garbled()),
            }
        }
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// `protocol` is what TLS announces.
pub async fn connect(
    access: &Access,
    endpoint: &str,
    protocol: &[u8],
) -> io::Result<Box<dyn Stream>> {
    let stream = TcpStream::connect(endpoint).await?;
    let _ = stream.set_nodelay(true);
    let Some(tls) = &access.tls else {
        return Ok(Box::new(stream));
    };
    let name = ServerName::try_from(rekey_serve::host(endpoint).to_owned());
    let connector = TlsConnector::from(tls.clone());
    let connecting = connector
        .with_alpn(vec![protocol.to_vec()])
        .connect(name.map_err(io::Error::other)?, stream);
    Ok(Box::new(connecting.await?))
}

fn check_status(headers: &HeaderMap) -> Result<(), EtcdError> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let message = text("grpc-message").unwrap_or("it gave no reason");
    let fate = match text("grpc-status") {
        None | Some("0") => return Ok(()),
        // UNAUTHENTICATED: the token has run out, and a new connection gets a new one.
        Some("16") => Fate::Unsent,
        // Another member, or this one later, answers differently, whichever code this release gives.
        _ if [NO_LEADER, LEARNER].contains(&message)
            || message.contains("is a future revision")
            || message.contains("too many requests")
            || message.contains("auth store is old") =>
        {
            Fate::Unsent
        }
        // INVALID_ARGUMENT, NOT_FOUND, PERMISSION_DENIED, RESOURCE_EXHAUSTED, FAILED_PRECONDITION,
        // OUT_OF_RANGE and UNIMPLEMENTED.
        Some("3" | "5" | "7" | "8" | "9" | "11" | "12") => Fate::Refused,
        Some(_) => Fate::Unknown,
    };
    Err(EtcdError::new(fate, message))
}

fn broken(error: hyper::Error) -> EtcdError {
    EtcdError::new(Fate::Unknown, root_cause(&error))
}

pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source())
        .last()
        .unwrap_or(error)
        .to_string()
}
