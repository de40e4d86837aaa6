//! The embedded store as a [`SharedStore`].

use std::sync::{Arc, Mutex, PoisonError};

use super::Reader;
use crate::{Decide, Edit, GATEWAY, SharedStore, Source, StoreError, Write};

/// An epoch's commit may have to wait for an update, so each is kept to a few milliseconds.
const MAX_KEYS: usize = 1024;

struct Updates {
    reader: Reader,
    turn: Mutex<()>,
}

impl Reader {
    /// Make only one: it is its lock that keeps updates apart.
    pub fn into_shared(self) -> Arc<dyn SharedStore> {
        Arc::new(Updates {
            reader: self,
            turn: Mutex::default(),
        })
    }
}

impl SharedStore for Updates {
    fn source(&self) -> Result<Box<dyn Source>, StoreError> {
        Ok(Box::new(self.reader.view()?))
    }

    fn update(&self, decide: Decide<'_>) -> Result<(), StoreError> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let update = decide(&self.reader.view()?)?;
        if update.is_empty() {
            return Ok(());
        }
        let edits = update.into_iter().map(|(key, value)| match value {
            Some(value) => Edit::Put(key, value.into()),
            None => Edit::Delete(key..=key),
        });
        self.reader.0.commit(vec![Write {
            scope: GATEWAY,
            edits: edits.collect(),
        }])
    }

    fn max_keys(&self) -> usize {
        MAX_KEYS
    }
}
