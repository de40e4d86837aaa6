//! Joining a group, enrolling in it again, and leaving it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use rekey_transport::Interface;
use rekey_wire::enrol::{self, Action, Protocol, Reply, Request, RequestExtras};
use rekey_wire::{Credential, GroupName, Welcome, WireError};

use crate::error::network;
use crate::gateways::{Answer, Gateways, Question};
use crate::{Error, Options};

/// A welcome, and what was learnt of the network in getting it.
pub(crate) struct Enrolled {
    pub welcome: Box<Welcome>,
    /// When its request was sent, by [`rekey_transport::clock::now`].
    pub asked_at: Instant,
    pub interface: String,
    /// The gateways' addresses, starting with the one that answered.
    pub gateways: Vec<SocketAddr>,
}

pub(crate) struct Enroller {
    pub gateways: Arc<Gateways>,
    group: GroupName,
    multicast_interface: Option<String>,
}

impl Enroller {
    pub fn new(credential: &Credential, group: &str, options: &Options) -> Result<Self, Error> {
        Ok(Self {
            gateways: Arc::new(Gateways::new(credential, options)?),
            group: GroupName::new(group)?,
            multicast_interface: options.interface_for_multicast().cloned(),
        })
    }

    pub async fn join(&self) -> Result<Enrolled, Error> {
        let join = || async {
            // A gateway on loopback could be reached without it.
            for name in self
                .gateways
                .interface
                .iter()
                .chain(&self.multicast_interface)
            {
                Interface::named(name).map_err(network)?;
            }
            self.welcomed(self.ask_each(Action::Join).await?)
        };
        self.gateways.patiently(join).await
    }

    /// Asks each gateway once. The state machine decides when to ask again.
    pub async fn resume(&self, held: enrol::Held) -> Result<Enrolled, Error> {
        self.welcomed(self.ask_each(Action::Resume(held)).await?)
    }

    pub async fn leave(&self) -> Result<(), Error> {
        let leave = || self.ask_each(Action::Leave);
        let answer = self.gateways.patiently(leave).await?;
        match answer.reply {
            Reply::Left => Ok(()),
            _ => Err(wrong_reply(answer.gateways[0])),
        }
    }

    fn welcomed(&self, answer: Answer<Reply>) -> Result<Enrolled, Error> {
        let Reply::Welcome(welcome) = answer.reply else {
            return Err(wrong_reply(answer.gateways[0]));
        };
        let interface = match &self.multicast_interface {
            Some(name) => name.clone(),
            None => Interface::owning(answer.local).map_err(network)?.name,
        };
        Ok(Enrolled {
            welcome,
            asked_at: answer.asked_at,
            interface,
            gateways: answer.gateways,
        })
    }

    async fn ask_each(&self, action: Action) -> Result<Answer<Reply>, Error> {
        let group = self.group.clone();
        self.gateways.ask_each(&Request { group, action }).await
    }
}

impl Question for Request {
    type Reply = Reply;
    const WHAT: &'static str = "enrolment";

    fn protocols(&self) -> Vec<Vec<u8>> {
        Protocol::alpn_names()
    }

    fn encode(&self, alpn: &[u8]) -> Vec<u8> {
        let extras = RequestExtras {
            enrols_by_period: true,
        };
        self.encode_in(protocol(alpn), &extras)
    }

    fn body_len(&self, alpn: &[u8], length: [u8; enrol::LENGTH_BYTES]) -> Result<usize, WireError> {
        protocol(alpn).body_len(length)
    }

    fn decode(&self, alpn: &[u8], body: &[u8]) -> Result<Result<Reply, Error>, WireError> {
        Ok(match Reply::decode_in(protocol(alpn), body)? {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        })
    }
}

/// TLS sees to it that the gateway chose one that was offered.
fn protocol(alpn: &[u8]) -> Protocol {
    Protocol::from_alpn(Some(alpn)).unwrap_or(Protocol::V1)
}

fn wrong_reply(gateway: SocketAddr) -> Error {
    Error::Protocol {
        gateway: gateway.to_string(),
        cause: "its reply does not fit the request".to_owned(),
    }
}
