//! Revoked credentials. Each has a number, and each group remembers the last one it applied, so
//! that a crash between a revocation and its evictions loses neither.

use std::collections::HashMap;

use rekey_store::{Edit, GATEWAY, Key, Source, StoreError, Write};
use rekey_wire::MemberName;

use super::bytes::{Reader, damaged, finish, put_name};
use super::{REVOCATION, keys};
use crate::Identity;

/// Every credential that was issued to `name` up to a moment is void.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    /// From 1, and greater than that of every earlier revocation.
    pub number: u64,
    pub name: MemberName,
    /// Unix milliseconds.
    pub until_ms: u64,
}

impl Revocation {
    /// The stored revocations after number `after`, in order.
    pub fn read_after(source: &dyn Source, after: u64) -> Result<Vec<Self>, StoreError> {
        let mut found = Vec::new();
        source.scan(
            GATEWAY,
            keys(REVOCATION, after + 1..=u64::MAX),
            &mut |key, value| {
                let read = Self::read(key.major, Reader(value));
                found.push(
                    read.ok_or_else(|| {
                        damaged(format!("revocation {} cannot be read", key.major))
                    })?,
                );
                Ok(())
            },
        )?;
        Ok(found)
    }

    pub fn write(&self) -> Write {
        let mut value = self.until_ms.to_le_bytes().to_vec();
        put_name(&mut value, self.name.as_str().as_bytes());
        let key = Key {
            kind: REVOCATION,
            major: self.number,
            minor: 0,
        };
        Write {
            scope: GATEWAY,
            edits: vec![Edit::Put(key, finish(value, &[]))],
        }
    }

    fn read(number: u64, mut reader: Reader<'_>) -> Option<Self> {
        let until_ms = reader.u64()?;
        let name = MemberName::new(str::from_utf8(reader.name()?).ok()?).ok()?;
        Some(Self {
            number,
            name,
            until_ms,
        })
    }
}

/// All committed revocations.
#[derive(Clone, Default)]
pub(crate) struct Revocations {
    in_order: Vec<Revocation>,
    until_ms: HashMap<MemberName, u64>,
}

impl Revocations {
    pub fn count(&self) -> usize {
        self.in_order.len()
    }

    pub fn last_number(&self) -> u64 {
        self.in_order.last().map_or(0, |last| last.number)
    }

    pub fn after(&self, number: u64) -> &[Revocation] {
        &self.in_order[self
            .in_order
            .partition_point(|revocation| revocation.number <= number)..]
    }

    pub fn covers(&self, who: &Identity) -> bool {
        self.until_ms
            .get(&who.name)
            .is_some_and(|&until_ms| who.issued_ms <= until_ms)
    }

    /// One that is not after the last is known already.
    pub fn add(&mut self, revocation: Revocation) {
        if revocation.number > self.last_number() {
            let until_ms = self.until_ms.entry(revocation.name.clone()).or_default();
            *until_ms = revocation.until_ms.max(*until_ms);
            self.in_order.push(revocation);
        }
    }
}
