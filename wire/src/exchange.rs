//! Exchanging an invitation or a renewable credential for a credential with a new key.
//!
//! One [`Request`] and one [`Reply`] over TLS, framed as in [`enrol`](crate::enrol). The ALPN name
//! says which of the two the client's certificate is.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use crate::codec::{self, Reader};
use crate::enrol::{frame, open_body};
use crate::{Credential, WireError};

/// The ALPN protocol name of accepting an invitation.
pub const ACCEPT_ALPN: &[u8] = b"rekeyd-accept/1";
/// The ALPN protocol name of renewing a credential.
pub const RENEW_ALPN: &[u8] = b"rekeyd-renew/1";
/// The longest body of a reply, which holds most of a credential.
pub const MAX_REPLY_BYTES: usize = Credential::MAX_BYTES;

const REQUEST: u8 = 16;
const GRANTED: u8 = 17;
const DENIED: u8 = 18;
const PROOF_LABEL: &[u8] = b"rekeyd new key";

/// A new Ed25519 key pair.
pub struct NewKey(Ed25519KeyPair);

/// The public key to certify, with a signature that shows that the client holds the private one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    public_key: [u8; 32],
    proof: [u8; 64],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Granted(Grant),
    Denied(Denial),
}

/// The parts of a credential that the client does not have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// By the gateway's clock, so that a member with a wrong one still renews in time.
    pub valid_for: Duration,
    pub gateways: Vec<String>,
    pub trust_anchor: String,
    pub certificate: String,
}

/// Why an invitation was not accepted, or a credential not renewed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    #[error("the invitation has been used already; if not by this device, have its name revoked")]
    Used = 1,
    #[error("the invitation has expired, or is not valid yet by the gateway's clock")]
    Expired = 2,
    #[error("the invitation is foreign: another gateway's authority made it")]
    Foreign = 3,
    #[error(
        "this gateway has no record of the invitation: another made it, or a restore has voided it"
    )]
    Unknown = 4,
    #[error("the name has been revoked since this was issued")]
    Revoked = 5,
    #[error("this is not an invitation")]
    NotAnInvitation = 6,
    #[error("this credential was not issued as renewable")]
    NotRenewable = 7,
    #[error("the gateway cannot issue credentials: it lacks its authority's key, or that expires")]
    CannotIssue = 8,
    #[error("the gateway is busy, or this name has asked too often; try again later")]
    Busy = 9,
    #[error("the gateway cannot use its store; try again later")]
    StoreUnavailable = 10,
    #[error("the gateway did not understand the request")]
    BadRequest = 11,
}

impl NewKey {
    pub fn generate() -> Self {
        Self(Ed25519KeyPair::generate().expect("the system's random source works"))
    }

    pub fn public_key(&self) -> [u8; 32] {
        let public = self.0.public_key().as_ref();
        public.try_into().expect("a public key has 32 bytes")
    }

    /// The private key as PKCS #8 version 1. OpenSSL 3.0, and so most tools, refuse version 2.
    pub fn to_pem(&self) -> Zeroizing<String> {
        let der = self.0.to_pkcs8v1().expect("a key pair can be written");
        let mut pem = Zeroizing::new(String::with_capacity(256));
        pem.push_str("-----BEGIN PRIVATE KEY-----\n");
        // Its 48 bytes fill one line.
        STANDARD.encode_string(der.as_ref(), &mut pem);
        pem.push_str("\n-----END PRIVATE KEY-----\n");
        pem
    }

    /// For a connection on which the client shows `certificate`.
    pub fn request(&self, certificate: &[u8]) -> Request {
        let proof = self.0.sign(&proven(certificate));
        Request {
            public_key: self.public_key(),
            proof: proof.as_ref().try_into().expect("a signature has 64 bytes"),
        }
    }
}

impl Request {
    /// The whole message, length included.
    pub fn encode(&self) -> Vec<u8> {
        frame(REQUEST, &[], |out| {
            out.extend(self.public_key.iter().chain(&self.proof))
        })
    }

    /// Reads a body.
    pub fn decode(body: &[u8]) -> Result<Self, WireError> {
        let (REQUEST, mut reader) = open_body(body)? else {
            return Err(WireError::Invalid("kind"));
        };
        let (public_key, proof) = (reader.array()?, reader.array()?);
        reader.end()?;
        Ok(Self { public_key, proof })
    }

    /// The key, if its holder made this request for a connection with `certificate`.
    pub fn verify(&self, certificate: &[u8]) -> Option<[u8; 32]> {
        let key = UnparsedPublicKey::new(&ED25519, &self.public_key);
        let verified = key.verify(&proven(certificate), &self.proof);
        verified.ok().map(|()| self.public_key)
    }
}

impl Reply {
    /// The whole message, length included.
    pub fn encode(&self) -> Vec<u8> {
        let grant = match self {
            Self::Granted(grant) => grant,
            Self::Denied(denial) => return frame(DENIED, &[], |out| out.push(*denial as u8)),
        };
        let mut fields = codec::millis(grant.valid_for).to_vec();
        fields.push(grant.gateways.len() as u8);
        let pem = [&grant.trust_anchor, &grant.certificate];
        for text in grant.gateways.iter().chain(pem) {
            fields.extend((text.len() as u32).to_be_bytes());
            fields.extend_from_slice(text.as_bytes());
        }
        frame(GRANTED, &[], |out| out.extend(fields))
    }

    /// Reads a body.
    pub fn decode(body: &[u8]) -> Result<Self, WireError> {
        let (kind, mut reader) = open_body(body)?;
        let reply = match kind {
            GRANTED => Self::Granted(Grant {
                valid_for: reader.millis()?,
                gateways: (0..reader.u8()?)
                    .map(|_| read_text(&mut reader))
                    .collect::<Result<_, _>>()?,
                trust_anchor: read_text(&mut reader)?,
                certificate: read_text(&mut reader)?,
            }),
            DENIED => {
                let code = reader.u8()?;
                let mut known = Denial::ALL.into_iter().map(|(denial, _)| denial);
                let denial = known.find(|&denial| denial as u8 == code);
                Self::Denied(denial.ok_or(WireError::Invalid("reason"))?)
            }
            _ => return Err(WireError::Invalid("kind")),
        };
        reader.end()?;
        Ok(reply)
    }
}

impl Denial {
    /// Each, with its name in logs and metrics.
    #[doc(hidden)]
    pub const ALL: [(Self, &str); 11] = [
        (Self::Used, "used"),
        (Self::Expired, "expired"),
        (Self::Foreign, "foreign"),
        (Self::Unknown, "unknown"),
        (Self::Revoked, "revoked"),
        (Self::NotAnInvitation, "not_an_invitation"),
        (Self::NotRenewable, "not_renewable"),
        (Self::CannotIssue, "cannot_issue"),
        (Self::Busy, "busy"),
        (Self::StoreUnavailable, "store_unavailable"),
        (Self::BadRequest, "bad_request"),
    ];

    /// Whether asking again soon, or asking another gateway, may succeed.
    pub fn is_temporary(self) -> bool {
        matches!(self, Self::Busy | Self::StoreUnavailable)
    }
}

fn proven(certificate: &[u8]) -> Vec<u8> {
    [PROOF_LABEL, digest(&SHA256, certificate).as_ref()].concat()
}

fn read_text(reader: &mut Reader<'_>) -> Result<String, WireError> {
    let length = reader.u32()? as usize;
    let text = str::from_utf8(reader.bytes(length)?).map_err(|_| WireError::Invalid("text"))?;
    Ok(text.to_owned())
}
