//! The sockets that carry a group's sealed datagrams. They follow the member to another interface
//! or address, and no trouble with the network ends them.

mod early;
mod incoming;
mod outgoing;

pub use early::EarlyDatagrams;
pub use incoming::Incoming;
pub use outgoing::Outgoing;
