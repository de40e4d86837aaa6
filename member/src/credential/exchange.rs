//! Has a gateway certify a new key, in exchange for an invitation or a renewable credential.

use std::net::SocketAddr;
use std::time::Duration;

use rekey_wire::enrol::LENGTH_BYTES;
use rekey_wire::exchange::{ACCEPT_ALPN, Grant, MAX_REPLY_BYTES, NewKey, RENEW_ALPN, Reply};
use rekey_wire::{CredentialParts, WireError};

use crate::gateways::{Gateways, OTHER_AUTHORITY, Question};
use crate::{Credential, Denial, Error, Invitation, Options};

/// Makes a key pair, and exchanges the invitation for a credential. That works once, so have a
/// place ready to save the credential in.
pub async fn accept(invitation: &Invitation, options: &Options) -> Result<Credential, Error> {
    let exchange = Exchange::new(invitation.proof(), ACCEPT_ALPN);
    exchange.make(options).await
}

/// Renews a credential now, with a new key pair. A running [`Member`](crate::Member) does so by itself.
pub async fn renew(credential: &Credential, options: &Options) -> Result<Credential, Error> {
    Exchange::new(credential, RENEW_ALPN).make(options).await
}

/// Asks each gateway once. Also gives the time that the new credential has left.
pub(super) async fn try_renew(
    gateways: &Gateways,
    credential: &Credential,
) -> Result<(Credential, Duration), Error> {
    let exchange = Exchange::new(credential, RENEW_ALPN);
    let answer = gateways.ask_each_as(credential, &exchange).await?;
    let renewed = exchange.finish(&answer.reply, answer.gateways[0])?;
    Ok((renewed, answer.reply.valid_for))
}

/// Every attempt has the same key, so a gateway can tell one whose reply was lost from a rival's.
struct Exchange<'a> {
    shown: &'a Credential,
    alpn: &'static [u8],
    key: NewKey,
}

impl<'a> Exchange<'a> {
    fn new(shown: &'a Credential, alpn: &'static [u8]) -> Self {
        Self {
            shown,
            alpn,
            key: NewKey::generate(),
        }
    }

    async fn make(&self, options: &Options) -> Result<Credential, Error> {
        let gateways = Gateways::new(self.shown, options)?;
        let answer = gateways.patiently(|| gateways.ask_each(self)).await?;
        self.finish(&answer.reply, answer.gateways[0])
    }

    fn finish(&self, grant: &Grant, gateway: SocketAddr) -> Result<Credential, Error> {
        let made = Credential::new(CredentialParts {
            gateways: &merged(self.shown.gateways(), &grant.gateways),
            server_name: &self.shown.server_name().to_str(),
            trust_anchor: &grant.trust_anchor,
            certificate: &grant.certificate,
            private_key: &self.key.to_pem(),
        });
        made.map_err(|cause| Error::Protocol {
            gateway: gateway.to_string(),
            cause: format!("the credential that it gave is unusable: {cause}"),
        })
    }
}

impl Question for Exchange<'_> {
    type Reply = Grant;
    const WHAT: &'static str = "invitations and renewal";

    fn protocols(&self) -> Vec<Vec<u8>> {
        vec![self.alpn.into()]
    }

    fn encode(&self, _: &[u8]) -> Vec<u8> {
        self.key.request(&self.shown.certificates()[0]).encode()
    }

    fn body_len(&self, _: &[u8], length: [u8; LENGTH_BYTES]) -> Result<usize, WireError> {
        let length = Some(u32::from_be_bytes(length) as usize);
        let length = length.filter(|&length| length <= MAX_REPLY_BYTES);
        length.ok_or(WireError::Invalid("length"))
    }

    fn decode(&self, _: &[u8], body: &[u8]) -> Result<Result<Grant, Error>, WireError> {
        Ok(match Reply::decode(body)? {
            Reply::Granted(grant) => Ok(grant),
            Reply::Denied(Denial::Revoked) if self.alpn == RENEW_ALPN => {
                Err(Error::CredentialRevoked)
            }
            Reply::Denied(denial) => Err(Error::Denied(denial)),
        })
    }

    fn interpret(&self, error: Error) -> Error {
        match error {
            _ if self.alpn == RENEW_ALPN => error,
            Error::CredentialExpired => Error::Denied(Denial::Expired),
            Error::CredentialRejected(_) => Error::Denied(Denial::Foreign),
            Error::UntrustedGateway { gateway, cause } if cause == OTHER_AUTHORITY => {
                let cause = Denial::Foreign.to_string();
                Error::UntrustedGateway { gateway, cause }
            }
            other => other,
        }
    }
}

/// Adds the gateways that a cluster has gained. A list that has none of the gateway's addresses
/// was written by hand, for a network where those do not work.
pub(super) fn merged(own: &[String], advertised: &[String]) -> Vec<String> {
    let mut all = own.to_vec();
    if advertised.iter().any(|address| own.contains(address)) {
        let new = advertised.iter().filter(|address| !own.contains(address));
        all.extend(new.cloned());
        all.truncate(Credential::MAX_GATEWAYS);
    }
    all
}
