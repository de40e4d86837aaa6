//! Clusters of real gateways on a real etcd. `REKEYD_CLUSTER_FULL=1` runs the long forms.

mod admission;
mod calls;
mod failover;
mod faults;
pub mod fleet;
mod migration;
mod mistakes;
mod outages;
mod relay;
mod rotation;
mod secrecy;
mod sources;
mod spread;
