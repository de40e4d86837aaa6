//! Key trees and rekeying schemes, for the gateway and for members. No I/O, clock or randomness.
//!
//! An epoch goes through three parts. [`Shape`] turns joins and leaves into a [`Batch`]. Each
//! [`Stripe`] and then the [`Top`] plan the batch as steps, and run them on an [`Executor`], which
//! yields [`Records`]. A member's [`Keyring`] follows the records on its own path.
//!
//! [`study`] and [`audit`] run the same code to compare schemes and to look for collusion.
//!
//! This crate is a part of rekeyd. Only what `rekey-member` or `rekeyd` re-exports is stable.

#![forbid(unsafe_code)]

pub mod audit;
mod executor;
mod following;
mod ids;
mod keyring;
mod occupancy;
mod paths;
mod plan;
mod record;
mod renewal;
mod scheme;
mod schemes;
mod shape;
pub mod study;
mod subtree;
mod tree;

pub use executor::{Executor, OneWay, RealKeys, TwoWay};
pub use following::ShutOut;
pub use ids::{Epoch, Geometry, MAX_HEIGHT, NodeId, Side, Slot};
pub use keyring::{Keyring, path_len};
pub use record::{Marks, Record, RecordRef, Records, purpose};
pub use scheme::{Scheme, SchemeError};
pub use shape::{Batch, Change, Shape, Touch};
pub use subtree::{BadSnapshot, Workbench};
pub use tree::{Stripe, Top, Tree, UnitRoot};
