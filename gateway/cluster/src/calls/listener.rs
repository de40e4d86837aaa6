//! Takes the calls of other gateways.

use std::sync::Arc;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http2 as server;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rekey_serve::admission::{ConnectionLimiter, Stage};
use rekey_serve::{self as serve, Stop};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::serving;
use crate::node::Node;
use crate::peers::messages::{Call, Fault};
use crate::peers::{CALLEE, CONNECT_WITHIN, Failure, PING_EVERY, PONG_WITHIN, QUICK_BYTES, work};

const MAX_CONNECTIONS: usize = 128;
const CALLS_PER_CONNECTION: u32 = 4096;
/// A million of the longest names, each character escaped.
const MAX_CALL_BYTES: usize = 600 << 20;

/// Serves other gateways, for ever.
pub async fn listen(node: Arc<Node>, listener: TcpListener) {
    let (_never, stop) = Stop::new();
    let serve = move |stream, peer, mut permit: serve::admission::Permit, _| {
        let node = node.clone();
        async move {
            let Ok(Ok(stream)) = timeout(CONNECT_WITHIN, node.peers.acceptor.accept(stream)).await
            else {
                return tracing::debug!(%peer, "a caller on the cluster's port is not one of its gateways");
            };
            permit.reach(Stage::Served);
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
    serve::accept(
        listener,
        ConnectionLimiter::new(MAX_CONNECTIONS, None),
        stop,
        serve,
    )
    .await;
}

async fn answer(
    node: Arc<Node>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Failure> {
    let callee = request.headers().get(CALLEE);
    let is_for_another = callee.is_some_and(|callee| *callee != *node.name);
    let body = Limited::new(request.into_body(), MAX_CALL_BYTES)
        .collect()
        .await?
        .to_bytes();
    let call = work(body.len() > QUICK_BYTES, move || {
        serde_json::from_slice::<Call>(&body)
    });
    let bulky = call.as_ref().is_ok_and(Call::is_bulky);
    let answer = match call {
        // Our answer must not pass for the callee's, least of all that it has applied a revocation.
        _ if is_for_another => Err(Fault::Elsewhere(format!(
            "its address leads to gateway \"{}\" instead; give each gateway a cluster.listen that the other machines reach",
            node.name
        ))),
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
