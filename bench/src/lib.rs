//! Benchmarks, cost tables and the collusion audit of rekeyd.

pub mod compare;
