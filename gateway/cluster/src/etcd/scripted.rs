//! A member of etcd whose answers a test writes, for what only some releases or rare faults give.

use std::convert::Infallible;
use std::sync::Arc;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tokio::runtime::Handle;

use super::messages::Header;
use super::{Access, Etcd};

/// A framed message, or a gRPC code and its text.
pub type Reply = Result<Bytes, (u8, &'static str)>;

/// Returns the endpoint. `script` is given each request's method, such as `KV/Txn`, and message.
pub async fn member(script: impl Fn(&str, Bytes) -> Reply + Send + Sync + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (endpoint, script) = (listener.local_addr().unwrap(), Arc::new(script));
    let service = service_fn(move |request: Request<Incoming>| {
        let script = script.clone();
        async move {
            let method = request.uri().path().replace("/etcdserverpb.", "");
            let message = request.collect().await.unwrap().to_bytes().split_off(5);
            let response = match script(&method, message) {
                Ok(message) => Response::builder().body(Full::new(message)),
                Err((code, text)) => Response::builder()
                    .header("grpc-status", u16::from(code))
                    .header("grpc-message", text)
                    .body(Full::default()),
            };
            Ok::<_, Infallible>(response.unwrap())
        }
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let server = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service.clone()));
        }
    });
    endpoint.to_string()
}

pub fn access(endpoints: Vec<String>) -> Arc<Access> {
    Arc::new(Access {
        endpoints,
        tls: None,
        login: None,
    })
}

/// One that asks the first of `endpoints` first.
pub fn client(endpoints: Vec<String>) -> Etcd {
    let etcd = Etcd::new(&access(endpoints), &Handle::current());
    etcd.0.turn.send_replace(0);
    etcd
}

pub fn at(revision: i64) -> Header {
    Header {
        revision,
        ..Header::default()
    }
}
