//! A snapshot, one piece at a time: each unit's names and keys, then the barred names, then the
//! enrolments, then the manifest, which makes the snapshot count and drops all that is older.

use std::ops::Bound;

use rekey_keytree::{Epoch, MAX_HEIGHT, Slot, Tree};
use rekey_store::{Edit, Key};

use super::bytes::{Reader, finish, put_name};
use super::manifest::Manifest;
use super::{
    EpochSummary, GroupDefinition, GroupSettings, MANIFEST, PIECE, enrolments, keys, log_key,
};
use crate::roster::{Listing, Roster};

const UNIT: u8 = 1;
const BARRED: u8 = 2;
const ENROLLED: u8 = 3;
const BARRED_PER_PIECE: usize = 32_768;
const ENROLLED_PER_PIECE: usize = 32_768;

/// How far a snapshot has got.
#[derive(Clone)]
pub(crate) struct Cursor {
    snapshot: u64,
    pieces: u32,
    began: Option<Epoch>,
    next: Next,
}

#[derive(Clone)]
enum Next {
    /// The first unit from this one on that has members.
    Unit(u32),
    Barred(Bound<Box<[u8]>>),
    Enrolled(Slot),
}

/// The roster's half of a piece. The tree adds its half once it has reached the same epoch.
pub(crate) struct Capture {
    cursor: Cursor,
    /// The value so far, and the unit whose keys end it.
    value: Option<(Vec<u8>, Option<u32>)>,
    after: Option<Next>,
    revocation: u64,
}

/// A step of a snapshot, ready for the store.
pub(crate) struct Piece {
    pub edits: Vec<Edit>,
    /// Where to go on once this is committed. `None` after the manifest.
    pub next: Option<Cursor>,
}

impl Piece {
    /// For a group's first snapshot: its settings go with the manifest, which makes it exist.
    pub fn add_settings(&mut self, settings: GroupSettings) {
        if self.next.is_none() && settings != GroupSettings::default() {
            self.edits.push(settings.edit());
        }
    }
}

impl Cursor {
    /// `snapshot` is greater than the number in the stored manifest, and at least 1.
    pub fn start(snapshot: u64) -> Self {
        Self {
            snapshot,
            pieces: 0,
            began: None,
            next: Next::Unit(0),
        }
    }

    pub fn capture(mut self, roster: &Roster, unit_height: u8) -> Capture {
        let listing = roster.listing();
        self.began.get_or_insert(listing.epoch);
        let (value, after) = match &self.next {
            Next::Unit(unit) => match next_unit(roster, *unit, unit_height) {
                Some(unit) => {
                    let more_units = next_unit(roster, unit + 1, unit_height).map(Next::Unit);
                    let barred =
                        (!listing.barred.is_empty()).then_some(Next::Barred(Bound::Unbounded));
                    (
                        Some((unit_names(listing, unit, unit_height), Some(unit))),
                        more_units.or(barred),
                    )
                }
                None => barred_names(listing, Bound::Unbounded),
            },
            Next::Barred(from) => barred_names(listing, from.clone()),
            Next::Enrolled(from) => enrolled(listing, *from),
        };
        let enrolments_follow =
            listing.enrolments.is_stored() && !matches!(self.next, Next::Enrolled(_));
        let after = after.or(enrolments_follow.then_some(Next::Enrolled(Slot(0))));
        Capture {
            cursor: self,
            value,
            after,
            revocation: listing.revocation,
        }
    }
}

impl Capture {
    /// `tree` and `latest` are as of the epoch that the roster was at.
    pub fn complete(
        self,
        definition: &GroupDefinition,
        latest: EpochSummary,
        tree: &Tree,
    ) -> Piece {
        let Self {
            mut cursor,
            value,
            after,
            revocation,
        } = self;
        let (snapshot, began) = (cursor.snapshot, cursor.began.unwrap_or(latest.epoch));
        let mut edits = Vec::new();
        if cursor.pieces == 0 {
            // What an attempt before a restart left behind.
            edits.push(Edit::Delete(keys(PIECE, snapshot..=u64::MAX)));
        }
        if let Some((value, unit)) = value {
            let with_keys = unit.and_then(|unit| tree.save_unit(unit, &value));
            let key = Key {
                kind: PIECE,
                major: snapshot,
                minor: cursor.pieces,
            };
            edits.push(Edit::Put(
                key,
                with_keys.unwrap_or_else(|| finish(value, &[])),
            ));
            cursor.pieces += 1;
        }
        if let Some(next) = after {
            return Piece {
                edits,
                next: Some(Cursor { next, ..cursor }),
            };
        }
        let manifest = Manifest {
            definition: definition.clone(),
            latest,
            revocation,
            snapshot,
            pieces: cursor.pieces,
            began,
        };
        edits.push(Edit::Put(MANIFEST, manifest.write(tree)));
        edits.push(Edit::Delete(keys(PIECE, 0..=snapshot - 1)));
        // The notes of that epoch stay, since some may be newer than the pieces.
        edits.push(Edit::Delete(log_key(Epoch(0))..=log_key(began)));
        Piece { edits, next: None }
    }
}

/// Reads one piece into a listing and a tree.
pub(super) fn load(
    value: &[u8],
    unit_height: u8,
    listing: &mut Listing,
    tree: &mut Tree,
) -> Option<()> {
    let mut reader = Reader(value);
    match reader.u8()? {
        UNIT => {
            let (epoch, unit, slots) = (Epoch(reader.u64()?), reader.u32()?, reader.u32()?);
            (unit >> (MAX_HEIGHT - unit_height) == 0 && slots <= 1 << unit_height).then_some(())?;
            for slot in (unit << unit_height..).take(slots as usize) {
                if let name @ [_, ..] = reader.name()? {
                    listing.names.set(Slot(slot), name);
                }
            }
            tree.load_unit(unit, epoch, reader.0).ok()
        }
        BARRED => {
            while !reader.0.is_empty() {
                listing.barred.insert(reader.name()?.into());
            }
            Some(())
        }
        ENROLLED => enrolments::read(reader, &mut listing.enrolments).map(drop),
        _ => None,
    }
}

fn next_unit(roster: &Roster, unit: u32, unit_height: u8) -> Option<u32> {
    roster
        .shape()
        .occupied_from(Slot(unit << unit_height))
        .map(|slot| slot.0 >> unit_height)
}

/// One name for each slot up to the last that is taken, with length 0 for a vacancy.
fn unit_names(listing: &Listing, unit: u32, unit_height: u8) -> Vec<u8> {
    let first = unit << unit_height;
    let name = |offset| listing.names.get(Slot(first + offset));
    let slots = (0..1 << unit_height)
        .rfind(|&offset| name(offset).is_some())
        .map_or(0, |last| last + 1);
    let mut out = Vec::with_capacity(32 + 16 * slots as usize);
    out.push(UNIT);
    out.extend(listing.epoch.0.to_le_bytes());
    out.extend([unit, slots].into_iter().flat_map(u32::to_le_bytes));
    (0..slots).for_each(|offset| put_name(&mut out, name(offset).unwrap_or_default()));
    out
}

type Captured = (Option<(Vec<u8>, Option<u32>)>, Option<Next>);

fn barred_names(listing: &Listing, from: Bound<Box<[u8]>>) -> Captured {
    let mut names = listing.barred.range((from, Bound::Unbounded));
    let mut out = vec![BARRED];
    names
        .by_ref()
        .take(BARRED_PER_PIECE)
        .for_each(|name| put_name(&mut out, name));
    let after = names
        .next()
        .map(|name| Next::Barred(Bound::Included(name.clone())));
    ((out.len() > 1).then_some((out, None)), after)
}

fn enrolled(listing: &Listing, from: Slot) -> Captured {
    let (mut rest, mut out) = (listing.enrolments.iter_from(from), vec![ENROLLED]);
    enrolments::write(&mut out, rest.by_ref().take(ENROLLED_PER_PIECE));
    let after = rest.next().map(|(slot, _)| Next::Enrolled(slot));
    ((out.len() > 1).then_some((out, None)), after)
}
