//! Calls between gateways: JSON over one HTTP/2 connection to each, with TLS both ways.

pub mod messages;
mod tls;

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::Request;
use hyper::body::Bytes;
use hyper::client::conn::http2::{self as client, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rekey_store::MasterKey;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::task::block_in_place;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::etcd::root_cause;
use crate::lock::locked;
use crate::peers::messages::{Answer, Call, Fault};

const URL: &str = "https://gateway.rekeyd.internal/v1/call";
/// The header that names the gateway that a call is for. The first release sends none.
pub const CALLEE: &str = "rekeyd-gateway";
pub const CONNECT_WITHIN: Duration = Duration::from_secs(3);
pub const PING_EVERY: Duration = Duration::from_secs(2);
pub const PONG_WITHIN: Duration = Duration::from_secs(10);
pub const QUICK_BYTES: usize = 256 << 10;

pub type Failure = Box<dyn Error + Send + Sync>;
type Connection = SendRequest<Full<Bytes>>;

pub struct Peers {
    connector: TlsConnector,
    pub acceptor: TlsAcceptor,
    /// By address.
    connections: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Connection>>>>>,
}

impl Peers {
    pub fn new(master: &MasterKey) -> Result<Self, String> {
        let (client, server) = tls::configs(master).map_err(|cause| {
            format!("cannot make this gateway's certificate for the cluster: {cause}")
        })?;
        Ok(Self {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
            connections: Mutex::default(),
        })
    }

    /// After the outer error, the call may have been carried out or not.
    pub async fn ask(
        &self,
        gateway: &str,
        address: &str,
        call: &Call,
    ) -> Result<Result<Answer, Fault>, String> {
        self.exchange(gateway, address, call)
            .await
            .map_err(|cause| root_cause(&*cause))
    }

    async fn exchange(
        &self,
        gateway: &str,
        address: &str,
        call: &Call,
    ) -> Result<Result<Answer, Fault>, Failure> {
        let mut connection = timeout(CONNECT_WITHIN, self.connection(address))
            .await
            .map_err(|_| "no connection in time")??;
        let body = work(call.is_bulky(), || serde_json::to_vec(call))?;
        let response = connection
            .send_request(
                Request::post(URL)
                    .header(CALLEE, gateway)
                    .body(Full::from(body))?,
            )
            .await?;
        let body = response.into_body().collect().await?.to_bytes();
        Ok(work(body.len() > QUICK_BYTES, || {
            serde_json::from_slice(&body)
        })?)
    }

    async fn connection(&self, address: &str) -> Result<Connection, Failure> {
        let slot = locked(&self.connections)
            .entry(address.to_owned())
            .or_default()
            .clone();
        let mut slot = slot.lock().await;
        if let Some(open) = slot.as_ref().filter(|open| !open.is_closed()) {
            return Ok(open.clone());
        }
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        // A call that has been given up must not be delivered by the kernel once a cut heals.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let stream = self
            .connector
            .connect(ServerName::try_from(tls::NAME)?, stream)
            .await?;
        let mut builder = client::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PONG_WITHIN)
            .keep_alive_while_idle(true);
        let (connection, driver) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Ok(slot.insert(connection).clone())
    }
}

pub fn work<T>(bulky: bool, work: impl FnOnce() -> T) -> T {
    if bulky { block_in_place(work) } else { work() }
}
