//! The admin API, as `docs/api.md` describes it: its messages, a [`Client`], and the server.

mod audit;
mod backup;
mod body;
mod call;
mod caller;
mod client;
mod connection;
mod error;
mod messages;
mod name_list;
mod server;
mod socket;

pub use self::client::{Client, ClientError};
pub use self::messages::{Changed, Group, Issued, Outcome, Sent, Status};
pub(crate) use self::server::AdminServer;
pub(crate) use self::socket::SocketFile;
pub use crate::cluster::{ClusterStatus, EtcdMember, Gateway};
pub use crate::pki::Role;

/// The most names in one call.
pub const MAX_NAMES: usize = crate::engine::Changes::MAX;
/// The largest body of a call that changes members: room for that many names of the greatest length.
const MAX_BULK_BYTES: usize = 288 << 20;
/// The largest body of any other call.
const MAX_SMALL_BYTES: usize = 64 << 10;
