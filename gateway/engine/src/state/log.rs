//! The record of one epoch: its changes and its seed, from which all its keys follow.

use std::time::Duration;

use rekey_crypto::Secret;
use rekey_keytree::{Batch, Change, Epoch, MAX_HEIGHT, NodeId, Slot, Touch};
use zeroize::Zeroizing;

use super::bytes::{Reader, finish, put_name};
use crate::roster::Listing;

/// By their codes, in the low two bits of a change.
const TOUCHES: [Touch; 4] = [Touch::Join, Touch::Leave, Touch::Replace, Touch::Refresh];
/// How many slots ahead of itself a pass over the names prefetches.
const AHEAD: usize = 16;

/// All that is needed to make an epoch's keys and packets.
pub(crate) struct Logged {
    pub batch: Batch,
    pub seed: Secret,
    /// Since 1970.
    pub made: Duration,
}

impl Logged {
    /// `listing` is as of this epoch, and `bars` are the names it barred or let back in.
    pub fn write(&self, listing: &Listing, bars: &[(Box<[u8]>, bool)]) -> Zeroizing<Vec<u8>> {
        let Batch {
            height,
            members,
            changes,
            reblind,
            ..
        } = &self.batch;
        let mut out = Vec::with_capacity(160 + 20 * changes.len());
        out.extend((self.made.as_millis() as u64).to_le_bytes());
        out.extend(listing.revocation.to_le_bytes());
        out.push(*height);
        for number in [
            *members,
            reblind.map_or(0, NodeId::to_u32),
            changes.len() as u32,
            bars.len() as u32,
        ] {
            out.extend(number.to_le_bytes());
        }
        for change in changes {
            let code = TOUCHES
                .iter()
                .position(|&touch| touch == change.touch)
                .unwrap_or_default();
            out.extend((change.slot.0 << 2 | code as u32).to_le_bytes());
        }
        for (at, change) in changes
            .iter()
            .enumerate()
            .filter(|(_, change)| change.touch.joins())
        {
            changes
                .get(at + AHEAD)
                .inspect(|later| listing.names.prefetch(later.slot));
            put_name(&mut out, listing.names.get(change.slot).unwrap_or_default());
        }
        for (name, barred) in bars {
            out.push((*barred).into());
            put_name(&mut out, name);
        }
        finish(out, self.seed.expose())
    }

    /// Reads a record and applies its names to `listing`. Applying them to a part of the listing
    /// that is from a later epoch does no harm, as long as the records up to that epoch follow.
    pub fn replay(epoch: Epoch, value: &[u8], listing: &mut Listing) -> Option<Self> {
        let mut reader = Reader(value);
        let made = Duration::from_millis(reader.u64()?);
        (listing.epoch, listing.revocation) = (epoch, reader.u64()?);
        listing.notes_read = 0;
        let height = reader.u8().filter(|&height| height <= MAX_HEIGHT)?;
        let (members, reblind) = (reader.u32()?, NodeId::from_u32(reader.u32()?));
        let (count, bars) = (reader.u32()? as usize, reader.u32()?);
        let codes = reader
            .bytes(count.checked_mul(4)?)?
            .as_chunks()
            .0
            .iter()
            .map(|&code| u32::from_le_bytes(code));
        let changes: Vec<_> = codes
            .map(|code| Change {
                slot: Slot(code >> 2),
                touch: TOUCHES[code as usize & 3],
            })
            .collect();
        changes.is_sorted_by(|a, b| a.slot < b.slot).then_some(())?;
        for (at, change) in changes.iter().enumerate() {
            changes
                .get(at + AHEAD)
                .inspect(|later| listing.names.prefetch(later.slot));
            match change.touch {
                Touch::Join | Touch::Replace => listing.names.set(change.slot, reader.name()?),
                Touch::Leave => listing.names.clear(change.slot),
                Touch::Refresh => continue,
            }
            listing.enrolments.clear(change.slot);
        }
        for _ in 0..bars {
            let barred = reader.u8()? != 0;
            listing.set_barred(reader.name()?.into(), barred);
        }
        let seed = Secret::from_bytes(reader.array()?);
        let batch = Batch {
            epoch,
            height,
            members,
            changes,
            reblind,
        };
        reader.0.is_empty().then_some(Self { batch, seed, made })
    }
}

/// About how many keys replaying this batch makes, with an allowance for the record itself.
pub(crate) fn replay_cost(batch: &Batch) -> u64 {
    let changes = batch.changes.len() as u64;
    let apart = |pair: &[Change]| u64::from((pair[0].slot.0 ^ pair[1].slot.0).ilog2());
    let nodes = u64::from(batch.height) + batch.changes.windows(2).map(apart).sum::<u64>();
    64 + 2 * changes + nodes + batch.reblind.map_or(0, |half| 1 << half.level())
}
