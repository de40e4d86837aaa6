//! Bringing a backup back. Members have seen epochs that the backup has not, and those who joined
//! since hold keys that follow from its keys, so nothing of its tree may be used again.

use std::path::Path;
use std::time::Duration;

use rekey_crypto::Secret;
use rekey_keytree::{Batch, Change, Epoch, RealKeys, Touch, Workbench};
use rekey_store::MasterKey;
use rekey_store::backup::{self, Archive, BackupError, Restored};
use rekey_store::{Edit, GATEWAY, Key, Source, Store, StoreError, Write};
use rekey_wire::GroupId;

use super::later::Amendment;
use super::{
    Cursor, EpochSummary, Later, Logged, Opened, Policy, RESTORED_KINDS, Replay, Revocation,
    all_groups,
};
use crate::clock::wall_time;

/// No group reaches 2^20 epochs a second, so the clock is always ahead of every epoch. The numbers
/// stay below 2^53, which JSON readers can hold, for another two centuries.
const EPOCHS_PER_SECOND_BITS: u32 = 20;

/// What a restore does with the keys that members share with the gateway alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndividualKeys {
    /// Members recover with a catch-up.
    Kept,
    /// Members must enrol again, and whoever has stolen such a key is shut out.
    Replaced,
}

/// Makes the embedded store in `folder` hold a backup's groups, with new keys.
pub fn restore(
    archive: &Archive,
    folder: &Path,
    master: &MasterKey,
    individual: IndividualKeys,
    later: &mut Later,
) -> Result<Restored, BackupError> {
    backup::restore(archive, folder, master, |archive, store| {
        reissue(archive, store, wall_time(), individual, later)
    })
}

/// Copies all that `source` holds into the empty `store`, less what `later` takes away. Every key
/// that members share is replaced. `now` is the time since 1970. Returns the number of groups.
pub fn reissue(
    source: &dyn Source,
    store: &mut dyn Store,
    now: Duration,
    individual: IndividualKeys,
    later: &mut Later,
) -> Result<usize, StoreError> {
    let mut commit = |writes| store.commit(writes).into_iter().collect::<Result<(), _>>();
    let revocations = later.all_revocations(source)?;
    commit(revocations.after(0).iter().map(Revocation::write).collect())?;
    copy_restored_kinds(source, &mut commit)?;
    let (mut bench, mut groups) = (Workbench::default(), 0);
    for replica in all_groups(source, Replay::OFFLINE)? {
        let mut replica = replica?;
        replica.apply_tail(0);
        let Opened {
            mut definition,
            settings,
            mut roster,
            mut tree,
            latest,
            ..
        } = replica.open()?;
        let (height, members) = match later.amend(&definition, &mut roster, &revocations) {
            Amendment::Deleted => continue,
            Amendment::None => (latest.height, latest.members),
            // Nobody hears of this epoch: the next one replaces whatever it leaves.
            Amendment::Epoch(batch) => {
                let seed = Secret::random();
                let mut keys = RealKeys::new(Replay::OFFLINE.kernel, &seed);
                tree.apply(&batch, &mut keys, &mut bench, None);
                (batch.height, batch.members)
            }
        };
        definition.generation = GroupId::random().0;

        let by_clock = u64::try_from((now.as_micros() << EPOCHS_PER_SECOND_BITS) / 1_000_000)
            .unwrap_or(u64::MAX);
        // Running ahead of a good clock would let the next restore land on numbers in use.
        let epoch = Epoch(match by_clock > latest.epoch.0 {
            true => by_clock,
            false => latest.epoch.0.saturating_add(1 << EPOCHS_PER_SECOND_BITS),
        });
        // A backup has individual keys that have lapsed since, and expiries that have moved on.
        let touch = if individual == IndividualKeys::Replaced || Policy::of(&settings).is_strict() {
            roster.forget_enrolments();
            Touch::Replace
        } else {
            Touch::Refresh
        };
        let changes = roster
            .shape()
            .occupied()
            .map(|slot| Change { slot, touch })
            .collect();
        let batch = Batch {
            epoch,
            height,
            members,
            changes,
            reblind: None,
        };
        let logged = Logged {
            batch,
            seed: Secret::random(),
            made: now,
        };
        let mut keys = RealKeys::new(Replay::OFFLINE.kernel, &logged.seed);
        let root = tree.apply(&logged.batch, &mut keys, &mut bench, None);
        let latest = EpochSummary::after(definition.id, &logged, keys.salt(), root.as_ref());
        roster.jump_to(epoch);

        let mut next = Some(Cursor::start(1));
        while let Some(cursor) = next {
            let mut piece = cursor.capture(&roster, definition.unit_height).complete(
                &definition,
                latest,
                &tree,
            );
            piece.add_settings(settings);
            commit(vec![Write {
                scope: definition.id,
                edits: piece.edits,
            }])?;
            next = piece.next;
        }
        groups += 1;
    }
    Ok(groups)
}

fn copy_restored_kinds(
    source: &dyn Source,
    commit: &mut impl FnMut(Vec<Write>) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    // A write must fit one of etcd's transactions, and a commit is one sync of a disk.
    const VALUES_PER_WRITE: usize = 32;
    const WRITES_PER_COMMIT: usize = 1024;
    let (first, last) = RESTORED_KINDS.into_inner();
    let keys = Key {
        kind: first,
        ..Key::MIN
    }..=Key {
        kind: last,
        ..Key::MAX
    };
    let mut writes: Vec<Write> = Vec::new();
    source.scan(GATEWAY, keys, &mut |key, value| {
        let edit = Edit::Put(key, value.to_vec().into());
        match writes.last_mut() {
            Some(write) if write.edits.len() < VALUES_PER_WRITE => write.edits.push(edit),
            _ => writes.push(Write {
                scope: GATEWAY,
                edits: vec![edit],
            }),
        }
        match writes.len() {
            WRITES_PER_COMMIT => commit(std::mem::take(&mut writes)),
            _ => Ok(()),
        }
    })?;
    commit(writes)
}
