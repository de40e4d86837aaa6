//! The transports against real sockets, on loopback and across network namespaces.

mod bridged;
mod confined;
mod faults;
mod frames;
mod log;
mod loopback;
mod traffic;
