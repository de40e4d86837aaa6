//! The server of the admin API. `routes` says which handler takes which request.

mod audit;
mod backup;
mod body;
mod call;
mod caller;
mod cluster;
mod credentials;
mod error;
mod groups;
mod members;
mod name_list;
mod names;
mod query;
mod rights;
mod routes;
mod server;
mod socket;

pub use self::server::AdminServer;
pub use self::socket::SocketFile;

// A client holds itself to the API's limits, so the server must allow as much.
const _: () = assert!(rekey_admin::MAX_NAMES <= rekey_engine::Changes::MAX);
const _: () = assert!(rekey_admin::IDLE.as_secs() <= rekey_serve::http::IDLE.as_secs());
