//! The datagram and control message formats of rekeyd, as `docs/protocol.md` lays them out.
//!
//! Nothing here opens a socket or reads a clock.
//!
//! This crate is a part of rekeyd. Only what `rekey-member` or `rekeyd` re-exports is stable.

#![forbid(unsafe_code)]

pub mod catch_up;
mod codec;
mod credential;
pub mod enrol;
pub mod exchange;
mod head;
mod items;
mod layout;
mod name;
mod pack;
mod packet;
mod parity;
mod prefix;
mod read_back;
pub mod sealed;
mod signature;
mod standing;
mod striping;
pub mod tagged;

pub use codec::{VERSION, WireError};
pub use credential::{
    Claims, Credential, CredentialError, CredentialParts, ENROL_ALPN, Invitation,
};
pub use enrol::{Notice, Refusal, Timing, Welcome};
pub use head::{EpochInfo, Head, Heartbeat};
pub use items::{Items, Link};
pub use layout::{BLOCK_PACKETS, Layout, LayoutError, block_packets};
pub use name::{GroupId, GroupName, MemberName, NameError};
pub use pack::{Packer, Remainder, Spent, Stream, StripeRecords};
pub use packet::{Packet, Place, Position, StreamId};
pub use parity::{ParityEncoder, repair};
pub use prefix::{Kind, Prefix};
pub use read_back::read_epoch;
pub use signature::{PublicKey, Signer};
pub use standing::Standing;
pub use striping::Striping;
