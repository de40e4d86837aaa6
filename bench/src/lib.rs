//! Benchmarks, cost tables and the collusion audit of rekeyd.
