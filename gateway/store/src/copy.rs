//! Copying every value of one store into another, which encrypts it under its own key.

use zeroize::Zeroizing;

use crate::{Edit, Key, Source, Store, StoreError, Write};

/// Few enough for one transaction of any store.
const VALUES_PER_WRITE: usize = 16;
/// Small groups share a commit until it has this size.
const COMMIT_BYTES: usize = 8 << 20;

/// Each value keeps its place. What `store` holds in other places stays.
pub fn copy(source: &dyn Source, store: &mut dyn Store) -> Result<(), StoreError> {
    let mut commit = |writes| store.commit(writes).into_iter().collect::<Result<(), _>>();
    let (mut writes, mut bytes) = (Vec::<Write>::new(), 0);
    for scope in source.scopes()? {
        source.scan(scope, Key::MIN..=Key::MAX, &mut |key, value| {
            let put = Edit::Put(key, Zeroizing::new(value.to_vec()));
            match writes.last_mut() {
                Some(last) if last.scope == scope && last.edits.len() < VALUES_PER_WRITE => {
                    last.edits.push(put);
                }
                _ => writes.push(Write {
                    scope,
                    edits: vec![put],
                }),
            }
            bytes += value.len();
            if bytes < COMMIT_BYTES {
                return Ok(());
            }
            bytes = 0;
            commit(std::mem::take(&mut writes))
        })?;
    }
    commit(writes)
}
