//! A tunnel's flows: their names, their addresses on the command line, and how a payload names its flow.
//!
//! A datagram of the default flow is sealed as it is, so that `pipe` and the libraries can take
//! part. Any other, and one that could be mistaken for another, follows [`MARK`], the length of its
//! flow's name in one byte, and that name.

use std::net::SocketAddr;
use std::str::FromStr;

const DEFAULT: &str = "default";
const MARK: [u8; 7] = *b"\xf7rkflow";
const MAX_NAME_BYTES: usize = 32;

/// `[FLOW=]ADDRESS:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowAddress {
    pub flow: String,
    pub address: SocketAddr,
}

impl FromStr for FlowAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (flow, address) = text.split_once('=').unwrap_or((DEFAULT, text));
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
        if !(1..=MAX_NAME_BYTES).contains(&flow.len()) || !flow.chars().all(is_allowed) {
            return Err(format!(
                "a flow's name has 1 to {MAX_NAME_BYTES} letters, digits, dots, dashes or underscores"
            ));
        }
        let parsed = match address.strip_prefix("localhost:") {
            Some(port) => format!("127.0.0.1:{port}").parse(),
            None => address.parse::<SocketAddr>(),
        };
        match parsed {
            Ok(address) if address.port() != 0 => Ok(Self {
                flow: flow.to_owned(),
                address: SocketAddr::new(address.ip().to_canonical(), address.port()),
            }),
            _ => Err("give an IP address and a port from 1 to 65535, \
                      as in 127.0.0.1:5000, [::1]:5000 or video=239.1.1.1:5000"
                .to_owned()),
        }
    }
}

/// The payload that carries `datagram` in `flow`. It may be built in `room`.
pub fn to_payload<'a>(flow: &str, datagram: &'a [u8], room: &'a mut Vec<u8>) -> &'a [u8] {
    if flow == DEFAULT && !datagram.starts_with(&MARK) {
        return datagram;
    }
    room.clear();
    for part in [&MARK[..], &[flow.len() as u8], flow.as_bytes(), datagram] {
        room.extend_from_slice(part);
    }
    room
}

/// The flow's name and the datagram, unless the payload ends within the name.
pub fn from_payload(payload: &[u8]) -> Option<(&[u8], &[u8])> {
    let Some(marked) = payload.strip_prefix(&MARK) else {
        return Some((DEFAULT.as_bytes(), payload));
    };
    let (&name_bytes, rest) = marked.split_first()?;
    rest.split_at_checked(name_bytes.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn payloads_are_as_the_protocol_says() {
        let payload = |flow, datagram| to_payload(flow, datagram, &mut Vec::new()).to_vec();
        assert_eq!(payload("default", b"tick"), b"tick");
        assert_eq!(payload("tv", b"tick"), b"\xf7rkflow\x02tvtick");
        assert_eq!(from_payload(b"\xf7rkflow\x03tv"), None);
        assert_eq!(from_payload(b"\xf7rkflow"), None);
    }

    proptest! {
        #[test]
        fn any_datagram_comes_back_in_its_own_flow(
            flow in prop::sample::select(&["default", "v", "default2"][..]),
            marked_bytes in 0..=MARK.len(),
            rest in prop::collection::vec(0..4_u8, 0..8),
        ) {
            let (datagram, mut room) = ([&MARK[..marked_bytes], &rest].concat(), Vec::new());
            let payload = to_payload(flow, &datagram, &mut room);
            prop_assert_eq!(from_payload(payload), Some((flow.as_bytes(), &datagram[..])));
        }
    }
}
