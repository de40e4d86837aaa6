//! Small values of the gateway's own scope that are written beside the engine, by any gateway.

use std::collections::BTreeMap;

use crate::{Key, Source, StoreError};

/// The new value of each key, or `None` to delete it. A value has at most 32 KiB.
pub type Update = BTreeMap<Key, Option<Vec<u8>>>;

/// Says what to write, given what is stored.
pub type Decide<'a> = &'a mut dyn FnMut(&dyn Source) -> Result<Update, StoreError>;

/// Its methods, and those of its sources, block.
pub trait SharedStore: Send + Sync {
    /// All that has been committed so far.
    fn source(&self) -> Result<Box<dyn Source>, StoreError>;

    /// Makes an update of scope [`GATEWAY`](crate::GATEWAY) durable, whole. `decide` is asked again
    /// if one of its keys may have been written since it looked, be it by its own earlier update.
    fn update(&self, decide: Decide<'_>) -> Result<(), StoreError>;

    /// The most keys in one update.
    fn max_keys(&self) -> usize;
}
