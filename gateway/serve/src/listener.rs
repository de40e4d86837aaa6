//! Binding sockets, and accepting connections within a limit.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::admission::{ConnectionLimiter, Permit};
use crate::stop::Stop;

/// A bound, non-blocking socket, which works whenever the host has its address.
/// An IPv6 one leaves IPv4 alone, so both can be listed.
pub fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let open = || -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // On a UDP socket this would let a second gateway share the port.
        socket.set_reuse_address(kind == Type::STREAM)?;
        rekey_transport::allow_absent_address(&socket, address)?;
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

/// Gives each connection that the limiter admits a task, until told to stop.
pub async fn accept<F>(
    listener: TcpListener,
    limiter: ConnectionLimiter,
    mut stop: Stop,
    serve: impl Fn(TcpStream, SocketAddr, Permit, Stop) -> F,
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
                let Some((permit, closed)) = limiter.admit(peer.ip()) else {
                    continue;
                };
                let _ = stream.set_nodelay(true);
                let serving = serve(stream, peer, permit, stop.clone());
                tokio::spawn(async move {
                    tokio::select! {
                        () = serving => {}
                        Ok(()) = closed => {}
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
