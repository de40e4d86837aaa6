//! The changes that are made to records, and what each does to those that are there.

use std::collections::BTreeMap;

use rekey_store::{GATEWAY, Key, Source, StoreError, Update};
use rekey_wire::exchange::Denial;

use super::record::{CREDENTIAL, INVITATION, Record, SALT, Salt};
use crate::pki::Terms;

/// Each may be made twice, since a write can succeed unanswered.
pub enum Change {
    Issue(Terms),
    /// Puts a credential on record that was issued elsewhere, unless it is.
    Note(Terms),
    /// Uses up the invitation that has the same name and number, for this public key.
    Accept(Terms, [u8; 32]),
    /// At this time, in Unix milliseconds.
    Renew(Terms, u64),
    Remove(Key),
}

/// Changes that go into one write. Each sees those before it.
pub struct Draft<'a> {
    source: &'a dyn Source,
    salt: Salt,
    edits: BTreeMap<Key, Option<Vec<u8>>>,
}

impl Change {
    /// The most keys that one writes.
    pub const MAX_KEYS: usize = 2;
}

impl<'a> Draft<'a> {
    pub fn new(source: &'a dyn Source) -> Result<Self, StoreError> {
        let mut edits = BTreeMap::new();
        let salt = get(source, SALT)?.unwrap_or_else(|| {
            let salt = rand::random::<[u8; 32]>().to_vec();
            edits.insert(SALT, Some(salt.clone()));
            salt
        });
        Ok(Self {
            source,
            salt: Salt::new(&salt),
            edits,
        })
    }

    pub fn finish(self) -> Update {
        self.edits
    }

    pub fn apply(&mut self, change: &Change) -> Result<Result<(), Denial>, StoreError> {
        match change {
            Change::Issue(terms) => self.put(terms, Record::of(terms)),
            Change::Note(terms) => {
                let mut noted = Record::of(terms);
                match self.record(noted.kind(), terms)? {
                    Some(known) if known.issued_ms >= noted.issued_ms => {}
                    known => {
                        noted.accepted_key = known.and_then(|known| known.accepted_key);
                        self.put(terms, noted);
                    }
                }
            }
            Change::Accept(terms, key) => {
                let accepted_key = Some(hex::encode(key));
                match self.record(CREDENTIAL, terms)? {
                    // The same device, which missed the reply.
                    Some(known) if known.accepted_key == accepted_key => {}
                    Some(_) => return Ok(Err(Denial::Used)),
                    None if self.record(INVITATION, terms)?.is_some() => {}
                    None => return Ok(Err(Denial::Unknown)),
                }
                self.edits.insert(self.key(INVITATION, terms), None);
                let record = Record {
                    accepted_key,
                    ..Record::of(terms)
                };
                self.put(terms, record);
            }
            Change::Renew(terms, at_ms) => {
                let renewed = Record::of(terms);
                let known = self.record(CREDENTIAL, terms)?.unwrap_or(renewed.clone());
                let record = Record {
                    expires_ms: renewed.expires_ms.max(known.expires_ms),
                    renewed_ms: Some(*at_ms),
                    ..known
                };
                self.put(terms, record);
            }
            Change::Remove(key) => _ = self.edits.insert(*key, None),
        }
        Ok(Ok(()))
    }

    fn key(&self, kind: u8, terms: &Terms) -> Key {
        self.salt.key(kind, terms.who.name.as_str(), terms.record)
    }

    fn record(&self, kind: u8, terms: &Terms) -> Result<Option<Record>, StoreError> {
        let key = self.key(kind, terms);
        let value = match self.edits.get(&key) {
            Some(edited) => edited.clone(),
            None => get(self.source, key)?,
        };
        value.as_deref().map(Record::decode).transpose()
    }

    fn put(&mut self, terms: &Terms, record: Record) {
        let key = self.key(record.kind(), terms);
        self.edits.insert(key, Some(record.encode()));
    }
}

pub fn get(source: &dyn Source, key: Key) -> Result<Option<Vec<u8>>, StoreError> {
    let mut found = None;
    source.scan(GATEWAY, key..=key, &mut |_, value| {
        found = Some(value.to_vec());
        Ok(())
    })?;
    Ok(found)
}
