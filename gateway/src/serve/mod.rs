//! What the gateway's servers share: listening, bounding connections, TLS, HTTP and stopping.

pub mod background;
pub mod http;
pub mod lobby;
pub mod throttle;
pub mod tls;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use prometheus::{IntCounterVec, Opts, Registry};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use self::lobby::{Lobby, Place};

/// Tells a server to stop taking new work. Its sender learns when every copy has been dropped.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn new() -> (watch::Sender<bool>, Self) {
        let (sender, receiver) = watch::channel(false);
        (sender, Self(receiver))
    }

    pub async fn requested(&mut self) {
        let _ = self.0.wait_for(|&stop| stop).await;
    }
}

/// A bound, non-blocking socket. An IPv6 one leaves IPv4 alone, so both can be listed.
pub fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let open = || -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // On a UDP socket this would let a second gateway share the port.
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    open().map_err(|cause| {
        io::Error::new(cause.kind(), format!("cannot listen on {address}: {cause}"))
    })
}

/// Must be called inside a runtime.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = bind(address, Type::STREAM)?;
    // The kernel lowers this to `net.core.somaxconn`.
    socket.listen(65_535)?;
    TcpListener::from_std(socket.into())
}

/// Gives each connection that the lobby admits a task, until told to stop.
pub async fn accept<F>(
    listener: TcpListener,
    lobby: Lobby,
    mut stop: Stop,
    serve: impl Fn(TcpStream, SocketAddr, Place, Stop) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = stop.requested() => return,
        };
        match accepted {
            Ok((stream, peer)) => {
                let Some((place, turned_out)) = lobby.admit(peer.ip()) else {
                    continue;
                };
                let _ = stream.set_nodelay(true);
                let serving = serve(stream, peer, place, stop.clone());
                tokio::spawn(async move {
                    tokio::select! {
                        () = serving => {}
                        Ok(()) = turned_out => {}
                    }
                });
            }
            Err(cause) => pause_after(&cause).await,
        }
    }
}

/// A failed `accept` usually means no descriptors are left, and would fail again at once.
pub async fn pause_after(cause: &io::Error) {
    if cause.kind() != io::ErrorKind::ConnectionAborted {
        tracing::warn!(%cause, "cannot accept a connection");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// Registers a counter with one label. Each of `values` is shown from the start, as zero.
pub fn counters(
    registry: &Registry,
    name: &str,
    help: &str,
    label: &str,
    values: &[&str],
) -> io::Result<IntCounterVec> {
    let counters = IntCounterVec::new(Opts::new(name, help), &[label]).map_err(io::Error::other)?;
    for value in values {
        counters.with_label_values(&[value]);
    }
    registered(registry, counters)
}

pub fn registered<C: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    metric: C,
) -> io::Result<C> {
    registry
        .register(Box::new(metric.clone()))
        .map_err(io::Error::other)?;
    Ok(metric)
}
