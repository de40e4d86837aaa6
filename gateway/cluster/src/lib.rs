//! Several gateways serving together, with etcd doing all the agreeing.
//!
//! It touches etcd, the other gateways, and the engine and store that it is handed. It knows
//! nothing of the config file, the daemon or the admin API. This crate is a part of rekeyd, and is
//! not stable.
//!
//! | Module | Its job |
//! |---|---|
//! | `membership` | Joins, keeps the lease, and starts the other tasks |
//! | `balancing` | Takes, hands over and follows groups |
//! | `calls` | Carries each call to the group's owner |
//! | `committing` | The engine's store: packs the writes of owned groups into transactions |
//! | `loading` | Fills an unused prefix from a store or a backup |
//! | `inspection` | Reads keys' checks and revocations without joining |
//! | `nesting` | Keeps a new cluster's prefix apart from the others |
//! | `record` | The file in which a gateway remembers its cluster |
//! | `rotation` | Changes the master key or the signing key |
//! | `node` | What one gateway knows and owns |
//! | `peers` | Connections and messages between gateways |
//! | `storage` | Keys and values in etcd; each write requires the owner's key to be unchanged |
//! | `etcd` | The client |

#![forbid(unsafe_code)]

mod balancing;
mod calls;
mod committing;
mod connection;
mod error;
mod etcd;
mod inspection;
mod loading;
mod lock;
mod membership;
mod metrics;
#[cfg(test)]
mod model;
mod nesting;
mod node;
mod peers;
mod record;
mod rotation;
mod settings;
mod storage;

pub use calls::{Cluster, ClusterError, GatewayReport, Report};
pub use error::SetupError;
pub use etcd::Access;
pub use inspection::{check_keys, earlier_prefix, revocations_under};
pub use loading::{import, restore};
pub use membership::{Candidate, Membership};
pub use node::EtcdMember;
pub use record::{check_alone, leave};
pub use rotation::{check_rotation, rotate_master_key, rotate_signing_key};
pub use settings::{Params, Settings};
