//! The simulated store: whatever is in the map would outlive a crash.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rekey_store::{Edit, Key, Source, Store, StoreError, Visit, Write};
use rekey_wire::GroupId;

#[derive(Clone, Default)]
pub struct Disk(BTreeMap<(GroupId, Key), Vec<u8>>);

impl Disk {
    pub fn get(&self, scope: GroupId, key: Key) -> Option<&[u8]> {
        self.0.get(&(scope, key)).map(Vec::as_slice)
    }

    pub fn apply(&mut self, Write { scope, edits }: Write) {
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(self.0.insert((scope, key), value.to_vec())),
                Edit::Delete(keys) => self
                    .0
                    .retain(|(of, key), _| *of != scope || !keys.contains(key)),
            }
        }
    }
}

impl Store for Disk {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        let results = vec![Ok(()); writes.len()];
        writes.into_iter().for_each(|write| self.apply(write));
        results
    }

    fn size_bytes(&self) -> Option<u64> {
        None
    }
}

impl Source for Disk {
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError> {
        let mut scopes: Vec<_> = self.0.keys().map(|&(scope, _)| scope).collect();
        scopes.dedup();
        Ok(scopes)
    }

    fn scan(
        &self,
        scope: GroupId,
        keys: RangeInclusive<Key>,
        visit: Visit<'_>,
    ) -> Result<(), StoreError> {
        let mut entries = self.0.range((scope, *keys.start())..=(scope, *keys.end()));
        entries.try_for_each(|(&(_, key), value)| visit(key, value))
    }
}
