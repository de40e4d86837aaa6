//! Revoked credentials. Each has a number, and each group remembers the last one it applied, so
//! that a crash between a revocation and its evictions loses neither.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use rekey_store::{Edit, GATEWAY, Key, Source, StoreError, Write};
use rekey_wire::MemberName;

use super::bytes::{Reader, damaged, finish, put_name};
use super::{REVOCATION, keys};
use crate::Identity;

/// Every credential that was issued to `name` up to a moment is void.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    /// From 1, without gaps.
    pub number: u64,
    pub name: MemberName,
    /// Unix milliseconds.
    pub until_ms: u64,
}

impl Revocation {
    /// The stored revocations after number `after`, in order. A gap among them is damage.
    pub fn read_after(source: &dyn Source, after: u64) -> Result<Vec<Self>, StoreError> {
        let found = Self::read_all(source, after.saturating_add(1)..=u64::MAX)?;
        let mut numbered = (after..).map(|before| before + 1).zip(&found);
        match numbered.find(|(number, found)| found.number != *number) {
            Some((number, _)) => Err(Self::missing(number)),
            None => Ok(found),
        }
    }

    pub fn read(source: &dyn Source, number: u64) -> Result<Option<Self>, StoreError> {
        Ok(Self::read_all(source, number..=number)?.pop())
    }

    /// For a store that lacks a revocation which is known to have been made.
    pub fn missing(number: u64) -> StoreError {
        damaged(format!(
            "revocation {number} is missing, so a revoked credential could work; restore a backup"
        ))
    }

    pub fn key(number: u64) -> Key {
        Key {
            kind: REVOCATION,
            major: number,
            minor: 0,
        }
    }

    pub fn write(&self) -> Write {
        let mut value = self.until_ms.to_le_bytes().to_vec();
        put_name(&mut value, self.name.as_str().as_bytes());
        Write {
            scope: GATEWAY,
            edits: vec![Edit::Put(Self::key(self.number), finish(value, &[]))],
        }
    }

    fn read_all(
        source: &dyn Source,
        numbers: RangeInclusive<u64>,
    ) -> Result<Vec<Self>, StoreError> {
        let mut found = Vec::new();
        source.scan(GATEWAY, keys(REVOCATION, numbers), &mut |key, value| {
            let unreadable = || damaged(format!("revocation {} cannot be read", key.major));
            found.push(Self::parse(key.major, Reader(value)).ok_or_else(unreadable)?);
            Ok(())
        })?;
        Ok(found)
    }

    fn parse(number: u64, mut reader: Reader<'_>) -> Option<Self> {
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
pub struct Revocations {
    in_order: Vec<Revocation>,
    /// The number and the time of the one that reaches furthest.
    latest: HashMap<MemberName, (u64, u64)>,
}

impl Revocations {
    pub fn count(&self) -> usize {
        self.in_order.len()
    }

    pub fn last(&self) -> Option<&Revocation> {
        self.in_order.last()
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
        Some(who.issued_ms) <= self.until_ms(&who.name)
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.latest.contains_key(name)
    }

    /// The time up to which the name's credentials are void, if it has been revoked.
    pub fn until_ms(&self, name: &MemberName) -> Option<u64> {
        self.latest.get(name).map(|&(_, until_ms)| until_ms)
    }

    /// It is so for exactly one revocation of each name.
    pub fn is_latest(&self, revocation: &Revocation) -> bool {
        let latest = self.latest.get(&revocation.name);
        latest.is_some_and(|&(number, _)| number == revocation.number)
    }

    /// One that is not after the last is known already.
    pub(crate) fn add(&mut self, revocation: Revocation) {
        if revocation.number > self.last_number() {
            if self.until_ms(&revocation.name) <= Some(revocation.until_ms) {
                let latest = (revocation.number, revocation.until_ms);
                self.latest.insert(revocation.name.clone(), latest);
            }
            self.in_order.push(revocation);
        }
    }
}
