//! Enrolments in the store. Since format 2.
//!
//! A **note** is a list of them in the log, after the epoch that they are as of. The first is written
//! with that epoch, and further ones by themselves. A snapshot has the same lists as pieces.

use rekey_keytree::{Epoch, Slot};
use rekey_store::{Edit, Key};

use super::bytes::Reader;
use super::log_key;
use crate::roster::{Enrolment, Enrolments};

/// The number of the note that goes with an epoch's record.
pub(crate) const EPOCHS_NOTE: u32 = 1;

pub(crate) fn note_key(epoch: Epoch, number: u32) -> Key {
    Key {
        minor: number,
        ..log_key(epoch)
    }
}

pub(crate) fn note(epoch: Epoch, number: u32, enrolments: &[(Slot, Enrolment)]) -> Edit {
    let mut value = Vec::new();
    write(&mut value, enrolments.iter().copied());
    Edit::Put(note_key(epoch, number), value.into())
}

pub(super) fn write(out: &mut Vec<u8>, enrolments: impl Iterator<Item = (Slot, Enrolment)>) {
    for (slot, enrolment) in enrolments {
        out.extend(slot.0.to_le_bytes());
        out.extend(enrolment.at_ms.to_le_bytes());
        out.extend(enrolment.expires_s.to_le_bytes());
        out.extend(enrolment.period_s.to_le_bytes());
    }
}

/// Returns how many there were.
pub(super) fn read(mut reader: Reader<'_>, into: &mut Enrolments) -> Option<u64> {
    let mut count = 0;
    while !reader.0.is_empty() {
        let slot = Slot(reader.u32()?);
        let enrolment = Enrolment {
            at_ms: reader.u64()?,
            expires_s: reader.u32()?,
            period_s: reader.u32()?,
        };
        into.load(slot, enrolment);
        count += 1;
    }
    Some(count)
}
