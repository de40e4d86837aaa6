//! Tests of the key trees through their public interface.

mod attack;
mod audit;
mod churn;
mod members;
mod snapshots;
mod world;
