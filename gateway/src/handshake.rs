//! The server's side of a TLS handshake, and why one failed.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rekey_serve::admission::{Permit, Stage};
use rustls::{AlertDescription, CertificateError, Error, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::pki::Holder;

/// Every [`Rejected::reason`].
pub const REASONS: [&str; 7] = [
    "expired",
    "unknown_ca",
    "bad_certificate",
    "gateway_not_trusted",
    "handshake",
    "hung_up",
    "timeout",
];

/// A connection that proved no name.
#[derive(Debug)]
pub struct Rejected {
    /// A metric's label.
    pub reason: &'static str,
    pub detail: String,
}

impl Rejected {
    pub fn timeout() -> Self {
        Self {
            reason: "timeout",
            detail: "the client was too slow".to_owned(),
        }
    }
}

impl From<io::Error> for Rejected {
    fn from(error: io::Error) -> Self {
        use CertificateError::{Expired, ExpiredContext, UnknownIssuer};
        let reason = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Error::InvalidCertificate(Expired | ExpiredContext { .. })) => "expired",
            Some(Error::InvalidCertificate(UnknownIssuer)) => "unknown_ca",
            Some(Error::InvalidCertificate(_) | Error::NoCertificatesPresented) => {
                "bad_certificate"
            }
            Some(Error::AlertReceived(
                AlertDescription::UnknownCA | AlertDescription::BadCertificate,
            )) => "gateway_not_trusted",
            Some(_) => "handshake",
            None => "hung_up",
        };
        Self {
            reason,
            detail: error.to_string(),
        }
    }
}

/// The stream, and who is at its other end or why their verified certificate names nobody.
pub async fn accept(
    stream: TcpStream,
    config: Arc<ServerConfig>,
    permit: &mut Permit,
) -> Result<(TlsStream<TcpStream>, Result<Holder, String>), Rejected> {
    let greeting = LazyConfigAcceptor::new(Default::default(), stream).await?;
    permit.reach(Stage::Greeted);
    let stream = match greeting.into_stream(config).into_fallible().await {
        Ok(stream) => stream,
        Err((error, stream)) => {
            linger(stream).await;
            return Err(error.into());
        }
    };
    let certificate = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first);
    let holder = certificate.map_or(Err("there is no certificate".to_owned()), |der| {
        Holder::of(der)
    });
    Ok((stream, holder))
}

/// Closing with unread bytes resets the connection, which can destroy the alert or the refusal
/// that tells the client what was wrong.
pub async fn linger(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let (mut unread, mut sink) = (stream.take(1 << 20), tokio::io::sink());
    let _ = tokio::time::timeout(
        Duration::from_secs(1),
        tokio::io::copy(&mut unread, &mut sink),
    )
    .await;
}
