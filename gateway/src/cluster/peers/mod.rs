//! Calls between gateways: JSON over one HTTP/2 connection to each, with TLS both ways.

mod tls;

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http2::{self as client, SendRequest};
use hyper::server::conn::http2 as server;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::block_in_place;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::calls::{Answer, Call, Fault};
use super::etcd::root_cause;
use super::{Node, locked, serving};
use crate::serve::lobby::{Lobby, Stage};
use crate::serve::{self, Stop};
use crate::store::MasterKey;

const URL: &str = "https://gateway.rekeyd.internal/v1/call";
const CONNECT_WITHIN: Duration = Duration::from_secs(3);
const PING_EVERY: Duration = Duration::from_secs(2);
const PONG_WITHIN: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 128;
const CALLS_PER_CONNECTION: u32 = 4096;
/// A million of the longest names, each character escaped.
const MAX_CALL_BYTES: usize = 600 << 20;
const QUICK_BYTES: usize = 256 << 10;

type Failure = Box<dyn Error + Send + Sync>;
type Connection = SendRequest<Full<Bytes>>;

pub struct Peers {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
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
    pub async fn ask(&self, address: &str, call: &Call) -> Result<Result<Answer, Fault>, String> {
        self.exchange(address, call)
            .await
            .map_err(|cause| root_cause(&*cause))
    }

    async fn exchange(&self, address: &str, call: &Call) -> Result<Result<Answer, Fault>, Failure> {
        let mut connection = timeout(CONNECT_WITHIN, self.connection(address))
            .await
            .map_err(|_| "no connection in time")??;
        let body = work(call.is_bulky(), || serde_json::to_vec(call))?;
        let response = connection
            .send_request(Request::post(URL).body(Full::from(body))?)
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

/// Serves other gateways, for ever.
pub async fn listen(node: Arc<Node>, listener: TcpListener) {
    let (_never, stop) = Stop::new();
    let serve = move |stream, peer, mut place: serve::lobby::Place, _| {
        let node = node.clone();
        async move {
            let Ok(Ok(stream)) = timeout(CONNECT_WITHIN, node.peers.acceptor.accept(stream)).await
            else {
                return tracing::debug!(%peer, "a caller on the cluster's port is not one of its gateways");
            };
            place.reach(Stage::Served);
            let mut builder = server::Builder::new(TokioExecutor::new());
            builder
                .timer(TokioTimer::new())
                .keep_alive_interval(PING_EVERY)
                .keep_alive_timeout(PONG_WITHIN);
            builder.max_concurrent_streams(CALLS_PER_CONNECTION);
            let _ = builder
                .serve_connection(
                    TokioIo::new(stream),
                    service_fn(|request| answer(node.clone(), request)),
                )
                .await;
        }
    };
    serve::accept(listener, Lobby::new(MAX_CONNECTIONS, None), stop, serve).await;
}

async fn answer(
    node: Arc<Node>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Failure> {
    let body = Limited::new(request.into_body(), MAX_CALL_BYTES)
        .collect()
        .await?
        .to_bytes();
    let call = work(body.len() > QUICK_BYTES, move || {
        serde_json::from_slice::<Call>(&body)
    });
    let bulky = call.as_ref().is_ok_and(Call::is_bulky);
    let answer = match call {
        Ok(call) => serving::serve(&node, call).await,
        Err(cause) => Err(Fault::Unavailable(format!(
            "gateway \"{}\" does not understand the call: {cause}",
            node.name
        ))),
    };
    Ok(Response::new(
        work(bulky, || serde_json::to_vec(&answer))?.into(),
    ))
}

fn work<T>(bulky: bool, work: impl FnOnce() -> T) -> T {
    if bulky { block_in_place(work) } else { work() }
}
