//! Who is at the other end of an admin connection, and whether they may still call.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::http::StatusCode;
use rustls::pki_types::CertificateDer;
use tokio::net::UnixStream;

use super::error::ApiError;
use crate::operations::Operations;
use crate::pki::{Holder, Pki, Purpose, Scope};

pub struct Caller {
    /// For the audit line.
    pub who: String,
    /// Absent on the Unix socket, whose file mode decides who gets in.
    proof: Option<Proof>,
}

/// What a TLS handshake established.
pub struct Proof {
    pub holder: Result<Holder, String>,
    pub chain: Vec<CertificateDer<'static>>,
    pub verified_by: Arc<Pki>,
}

impl Caller {
    pub fn local(stream: &UnixStream) -> Self {
        let who = stream.peer_cred().map_or("local".to_owned(), |peer| {
            format!("local uid {} pid {}", peer.uid(), peer.pid().unwrap_or(0))
        });
        Self { who, proof: None }
    }

    pub fn remote(peer: SocketAddr, proof: Proof) -> Self {
        let holder = proof.holder.as_ref();
        let name = holder.map_or("nobody", |holder| holder.identity.name.as_str());
        Self {
            who: format!("tls {peer} {name}"),
            proof: Some(proof),
        }
    }

    /// Whether it came by the Unix socket, and so depends on no certificate.
    pub fn is_local(&self) -> bool {
        self.proof.is_none()
    }

    /// Its limits, once [`Self::authorise`] has found it to be an admin.
    pub fn scope(&self) -> &Scope {
        static FULL: Scope = Scope {
            groups: None,
            read_only: false,
        };
        static NONE: Scope = Scope {
            groups: Some(BTreeSet::new()),
            read_only: true,
        };
        match self.proof.as_ref().map(|proof| &proof.holder) {
            None => &FULL,
            Some(Ok(Holder {
                purpose: Some(Purpose::Admin(scope)),
                ..
            })) => scope,
            Some(_) => &NONE,
        }
    }

    /// Asked as a call begins, and again after each wait that the caller can draw out. A connection
    /// or a slow request can outlast its credential, and the authority that issued it.
    pub async fn authorise(&self, operations: &Operations) -> Result<(), ApiError> {
        let Some(proof) = &self.proof else {
            return Ok(());
        };
        let forbidden = |cause: &str| ApiError::new(StatusCode::FORBIDDEN, "forbidden", cause);
        let holder = proof.holder.as_ref().map_err(|cause| forbidden(cause))?;
        operations.authorise_admin(holder).await?;
        let pki = operations.pki();
        if !Arc::ptr_eq(&pki, &proof.verified_by) && !pki.trusts(&proof.chain) {
            return Err(forbidden(
                "the gateway no longer trusts the authority that issued this credential",
            ));
        }
        Ok(())
    }
}
