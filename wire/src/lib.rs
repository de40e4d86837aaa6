//! The datagram and control message formats of rekeyd, as `docs/protocol.md` lays them out.
//!
//! Nothing here opens a socket or reads a clock.

#![forbid(unsafe_code)]

pub mod catch_up;
mod codec;
pub mod enrol;
mod name;
mod prefix;
mod signature;
mod standing;

pub use codec::WireError;
pub use enrol::{Refusal, Timing, Welcome};
pub use name::{GroupId, GroupName, MemberName, NameError};
pub use prefix::{Kind, Prefix, VERSION};
pub use signature::{PublicKey, Signer};
pub use standing::Standing;
