//! A multicast rekey gateway.
