//! The load generator of rekeyd.
