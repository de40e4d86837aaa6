//! etcd as a [`SharedStore`]: an update is one transaction, on condition that none of its keys has
//! been written since the view that it was decided on.

use std::sync::Arc;

use prost::Message;
use rekey_store::{Decide, GATEWAY, Key, SharedStore, Source, StoreError};

use super::plan::Row;
use super::{Storage, View};
use crate::etcd::messages::{Compare, Op};

/// etcd's default limit is 128.
const MAX_KEYS: usize = 127;
const ATTEMPTS: usize = 20;

pub struct Updates(pub Arc<Storage>);

impl SharedStore for Updates {
    fn source(&self) -> Result<Box<dyn Source>, StoreError> {
        Ok(Box::new(View::new(self.0.clone())))
    }

    fn update(&self, decide: Decide<'_>) -> Result<(), StoreError> {
        for _ in 0..ATTEMPTS {
            let view = View::new(self.0.clone());
            let update = decide(&view)?;
            let step = |(key, value): (Key, Option<Vec<u8>>)| {
                let row = self.0.layout.row(GATEWAY, key);
                let unchanged = Compare::not_written_after(row.clone(), view.revision());
                let op = match value {
                    Some(value) => self.0.put_whole(key, value),
                    None => Op::delete(row),
                };
                (unchanged, op)
            };
            let (unchanged, ops): (Vec<_>, Vec<_>) = update.into_iter().map(step).unzip();
            let etcd = self.0.etcd.clone();
            if ops.is_empty()
                || self
                    .0
                    .etcd
                    .wait(async move { etcd.txn(unchanged, ops).await })??
            {
                return Ok(());
            }
        }
        Err(StoreError::Unavailable(
            "other gateways keep writing the same values".into(),
        ))
    }

    fn max_keys(&self) -> usize {
        MAX_KEYS
    }
}

impl Storage {
    /// Writes a small value of the gateway's own scope as one row.
    fn put_whole(&self, key: Key, value: Vec<u8>) -> Op {
        let (seal, ciphertext) = self.cipher.seal_value(GATEWAY, key, value.into());
        let row = Row {
            seal: seal.to_vec(),
            ciphertext: ciphertext.into(),
            ..Row::default()
        };
        Op::put(self.layout.row(GATEWAY, key), row.encode_to_vec())
    }
}
