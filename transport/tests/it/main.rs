//! The transports against real sockets, on loopback and across network namespaces.

mod loopback;
mod traffic;
