//! Benchmarks, cost tables and the collusion audit of rekeyd.

#[doc(hidden)]
pub mod measure;
