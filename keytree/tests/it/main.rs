//! Tests of the key trees through their public interface.

mod churn;
mod snapshots;
mod world;
