//! A multicast rekey gateway.

pub mod store;
