//! Streams a backup from the store into the body of an answer, a few chunks at a time.

use std::io::{self, BufWriter, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use hyper::body::Frame;
use rekey_audit::List;
use rekey_serve::http::IDLE;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::call::{Answer, Call};
use super::error::ApiError;

const CHUNK_BYTES: usize = 256 << 10;

/// An error before the first byte is an ordinary refusal. A later one breaks off the body.
pub async fn stream(call: &mut Call, _: Body) -> Answer {
    let turn = call.shared.backups.clone().acquire_owned().await;
    let turn = turn.map_err(ApiError::internal)?;
    call.authorise().await?;
    let operations = call.operations();
    // A restore needs the log of each.
    if let Ok(cluster) = operations.cluster() {
        call.audit.names = List::of(cluster.live_gateways().iter().map(String::as_str));
    }
    let (sender, mut rest) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        let mut out = BufWriter::with_capacity(CHUNK_BYTES, Chunks(sender));
        let written = operations
            .back_up(&mut out)
            .map_err(io::Error::other)
            .and_then(|()| out.flush());
        drop(turn);
        if let Err(cause) = written {
            tracing::warn!(%cause, "a backup broke off");
            let _ = out.into_parts().0.send(Err(cause));
        }
    });
    let first = rest.recv().await.transpose();
    let first = first.map_err(|cause| {
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "store_unavailable", cause)
    })?;
    Ok((
        [(header::CONTENT_TYPE, "application/octet-stream")],
        Body::new(Stream { first, rest }),
    )
        .into_response())
}

struct Chunks(mpsc::Sender<io::Result<Bytes>>);

impl Chunks {
    /// Gives up on a caller that has stopped reading, since a backup in progress pins disk space.
    fn send(&self, chunk: io::Result<Bytes>) -> io::Result<()> {
        let sent = Handle::current().block_on(self.0.send_timeout(chunk, IDLE));
        sent.map_err(|_| io::Error::other("the caller stopped reading"))
    }
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.send(Ok(Bytes::copy_from_slice(chunk)))
            .map(|()| chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Stream {
    first: Option<Bytes>,
    rest: mpsc::Receiver<io::Result<Bytes>>,
}

impl HttpBody for Stream {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.first.take() {
            Some(first) => Poll::Ready(Some(Ok(Frame::data(first)))),
            None => self.rest.poll_recv(context).map_ok(Frame::data),
        }
    }
}
