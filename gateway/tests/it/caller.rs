//! Bare clients of a real gateway, so that tests see exactly what it says.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Output;
use std::sync::Arc;

use rekey_testbed::{Gateway, PATIENCE};
use rekey_wire::enrol::{self, Action, Reply, Request};
use rekey_wire::{Credential, ENROL_ALPN, Refusal, Welcome};
use rustls::{ClientConnection, StreamOwned};

pub type Tls = StreamOwned<ClientConnection, TcpStream>;

/// A running gateway with the open group `g`.
pub fn with_open_group(gateway: Gateway<'_>) -> Gateway<'_> {
    let gateway = gateway.started();
    gateway.ctl("group create g --open");
    gateway
}

pub fn load(path: impl AsRef<Path>) -> Credential {
    Credential::read(File::open(path).unwrap()).unwrap()
}

pub fn tls(credential: &Credential) -> Tls {
    tls_speaking(credential, ENROL_ALPN)
}

pub fn tls_speaking(credential: &Credential, protocol: &[u8]) -> Tls {
    let config = Arc::new(credential.tls_config(protocol));
    let connection = ClientConnection::new(config, credential.server_name().clone()).unwrap();
    let stream = TcpStream::connect(&credential.gateways()[0]).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    StreamOwned::new(connection, stream)
}

pub fn exchange(mut stream: Tls, request: &[u8]) -> io::Result<Reply> {
    stream.write_all(request)?;
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply)?;
    Ok(Reply::decode(&reply[enrol::LENGTH_BYTES..]).unwrap())
}

pub fn join_request() -> Vec<u8> {
    Request {
        group: "g".parse().unwrap(),
        action: Action::Join,
    }
    .encode()
}

pub fn try_join(credential: &Credential) -> io::Result<Reply> {
    exchange(tls(credential), &join_request())
}

#[track_caller]
pub fn join(credential: &Credential) -> Result<Box<Welcome>, Refusal> {
    match try_join(credential).unwrap() {
        Reply::Welcome(welcome) => Ok(welcome),
        Reply::Refused(refusal) => Err(refusal),
        Reply::Left => panic!("a join was answered as a leave"),
    }
}

/// Sends the head of an HTTP request to the admin socket.
pub fn begin_http(gateway: &Gateway<'_>, line: &str, header: &str) -> UnixStream {
    let mut stream = UnixStream::connect(gateway.folder().join("admin.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(
        stream,
        "{line} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{header}\r\n\r\n"
    )
    .unwrap();
    stream
}

pub fn finish_http(mut stream: UnixStream) -> (u16, serde_json::Value) {
    let mut answer = Vec::new();
    // A gateway that leaves a body unread resets the connection after its answer.
    let _ = stream.read_to_end(&mut answer);
    let (head, body) = str::from_utf8(&answer)
        .unwrap()
        .split_once("\r\n\r\n")
        .unwrap();
    (
        head[9..12].parse().unwrap(),
        serde_json::from_str(body).unwrap(),
    )
}

pub fn http(gateway: &Gateway<'_>, line: &str, body: &str) -> (u16, serde_json::Value) {
    let mut stream = begin_http(gateway, line, &format!("content-length: {}", body.len()));
    let _ = stream.write_all(body.as_bytes());
    finish_http(stream)
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

/// The program ended with `code`, and said why in one line.
#[track_caller]
pub fn assert_fails(output: Output, code: i32, words: &str) {
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(
        stderr.contains(words) && stderr.lines().count() == 1,
        "{stderr}"
    );
    assert_eq!(output.status.code(), Some(code), "{stderr}");
}

pub fn rekeyd(gateway: &Gateway<'_>, command: &str) -> Output {
    gateway.command("rekeyd").arg(command).output().unwrap()
}
