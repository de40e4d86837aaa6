//! A group as the store has it: read once at a start, or followed by a standby.

use std::collections::VecDeque;

use rekey_keytree::{Epoch, Geometry, RealKeys, Tree, Workbench};
use rekey_store::{Source, StoreError};
use rekey_wire::{GroupId, GroupName};

use super::bytes::{Reader, damaged};
use super::enrolments::{self, note_key};
use super::manifest::Manifest;
use super::{
    EpochSummary, GroupDefinition, GroupSettings, Logged, MANIFEST, PIECE, Replay, SETTINGS, keys,
    log_after, piece, replay_cost,
};
use crate::roster::{Listing, Roster};

/// As many epochs as can be committed and not yet sent. Whoever serves the group next sends these
/// again, byte for byte, which spares every member a catch-up.
const UNSENT: usize = 5;

/// Records are read ahead until they make about this many keys, and are then replayed together.
const RUN_COST: u64 = 1 << 21;

/// A stored group in memory, which an engine can adopt.
pub struct Replica {
    how: Replay,
    definition: GroupDefinition,
    settings: GroupSettings,
    listing: Listing,
    tree: Tree,
    geometry: Geometry,
    /// The epoch of the top. Until the log has passed it, only units take part in the replay.
    latest: EpochSummary,
    /// The last records: the listing has taken them, and the tree has not.
    tail: VecDeque<Logged>,
    snapshot: u64,
    log_cost: u64,
}

/// A replica that has been checked and indexed.
pub(crate) struct Opened {
    pub definition: GroupDefinition,
    pub settings: GroupSettings,
    pub roster: Roster,
    pub tree: Tree,
    pub geometry: Geometry,
    pub latest: EpochSummary,
    pub tail: VecDeque<Logged>,
    /// The number of the stored snapshot, and what replaying the log after it costs.
    pub snapshot: u64,
    pub log_cost: u64,
}

impl Replica {
    /// `None` if there is no such group. The scans of one call must all see the same state.
    pub fn read(source: &dyn Source, id: GroupId, how: Replay) -> Result<Option<Self>, StoreError> {
        let mut read = None;
        let settings = visit_manifest(source, id, |manifest, top| {
            let geometry = Geometry::new(manifest.definition.unit_height, how.stripes)?;
            let mut tree = Tree::new(manifest.definition.scheme, geometry);
            tree.load_top(top).ok()?;
            read = Some((manifest, tree, geometry));
            Some(())
        })?;
        let Some((manifest, mut tree, geometry)) = read else {
            return Ok(None);
        };
        let Manifest {
            definition,
            latest,
            revocation,
            snapshot,
            pieces,
            began,
        } = manifest;
        let mut listing = Listing {
            epoch: began,
            revocation,
            ..Listing::default()
        };
        let mut loaded = 0;
        source.scan(id, keys(PIECE, snapshot..=snapshot), &mut |key, value| {
            loaded += 1;
            piece::load(value, definition.unit_height, &mut listing, &mut tree).ok_or_else(|| {
                damaged_group(&definition, format!("piece {} cannot be read", key.minor))
            })
        })?;
        if loaded != pieces {
            return Err(damaged_group(
                &definition,
                format!("its snapshot has {loaded} of {pieces} pieces"),
            ));
        }
        let mut replica = Self {
            how,
            definition,
            settings,
            listing,
            tree,
            geometry,
            latest,
            tail: VecDeque::new(),
            snapshot,
            log_cost: 0,
        };
        replica.replay(source)?;
        if replica.listing.epoch < latest.epoch {
            return Err(replica.missing_epoch());
        }
        replica.listing.revocation = replica.listing.revocation.max(revocation);
        Ok(Some(replica))
    }

    /// Takes in what has been committed since. `None` if the group is gone. If the log has been
    /// dropped beyond this replica's epoch, the group is read anew.
    pub fn follow(mut self, source: &dyn Source) -> Result<Option<Self>, StoreError> {
        let (id, mut stored) = (self.definition.id, None);
        self.settings = visit_manifest(source, id, |manifest, _| {
            stored = Some(manifest);
            Some(())
        })?;
        let Some(manifest) = stored else {
            return Ok(None);
        };
        if manifest.began > self.listing.epoch
            || manifest.definition.generation != self.definition.generation
        {
            let how = self.how;
            drop(self);
            return Self::read(source, id, how);
        }
        if manifest.snapshot != self.snapshot {
            (self.snapshot, self.log_cost) = (manifest.snapshot, 0);
        }
        self.replay(source)?;
        Ok(Some(self))
    }

    pub fn name(&self) -> &GroupName {
        &self.definition.name
    }

    /// The number of the last revocation that the group has applied.
    pub fn last_revocation(&self) -> u64 {
        self.listing.revocation
    }

    /// The last epoch that has been read.
    pub fn epoch(&self) -> Epoch {
        self.listing.epoch
    }

    pub(crate) fn open(self) -> Result<Opened, StoreError> {
        let Self {
            definition,
            settings,
            listing,
            tree,
            geometry,
            latest,
            tail,
            snapshot,
            log_cost,
            ..
        } = self;
        let roster = Roster::new(definition.scheme, definition.open, listing);
        let members = tail
            .back()
            .map_or(latest.members, |last| last.batch.members);
        if roster.shape().members() != members {
            let found = roster.shape().members();
            return Err(damaged_group(
                &definition,
                format!("it names {found} of its {members} members"),
            ));
        }
        Ok(Opened {
            definition,
            settings,
            roster,
            tree,
            geometry,
            latest,
            tail,
            snapshot,
            log_cost,
        })
    }

    /// Brings the tree level with the names, leaving at most `keep` records in the tail.
    pub(super) fn apply_tail(&mut self, keep: usize) {
        let passed = self
            .tail
            .partition_point(|logged| logged.batch.epoch <= self.latest.epoch);
        let count = self.tail.len().saturating_sub(keep).max(passed);
        if count == 0 {
            return;
        }
        let records: Vec<_> = self.tail.drain(..count).collect();
        let unit_roots = self.how.rekey(&mut self.tree.stripes, &records);
        let mut bench = Workbench::default();
        for (logged, mut unit_roots) in records.iter().zip(unit_roots).skip(passed) {
            let mut keys = RealKeys::new(self.how.kernel, &logged.seed);
            let root =
                self.tree
                    .top
                    .apply(&logged.batch, &mut unit_roots, &mut keys, &mut bench, None);
            self.latest =
                EpochSummary::after(self.definition.id, logged, keys.salt(), root.as_ref());
        }
    }

    /// Reads the log on from where the listing is.
    fn replay(&mut self, source: &dyn Source) -> Result<(), StoreError> {
        let (epoch, notes) = (self.listing.epoch, self.listing.notes_read);
        let records = note_key(epoch, notes.saturating_add(1))..=*log_after(epoch).end();
        let mut run_cost = 0;
        let scanned = source.scan(self.definition.id, records, &mut |key, value| {
            let epoch = Epoch(key.major);
            if key.minor > 0 && epoch == self.listing.epoch {
                self.listing.notes_read = key.minor;
                let read = enrolments::read(Reader(value), &mut self.listing.enrolments);
                self.log_cost += read.ok_or_else(|| {
                    damaged_group(
                        &self.definition,
                        format!("a note of epoch {epoch} cannot be read"),
                    )
                })?;
                return Ok(());
            }
            if key.minor > 0 || epoch != self.listing.epoch.next() {
                return Err(self.missing_epoch());
            }
            let logged = Logged::replay(epoch, value, &mut self.listing).ok_or_else(|| {
                damaged_group(&self.definition, format!("epoch {epoch} cannot be read"))
            })?;
            let cost = replay_cost(&logged.batch);
            (self.log_cost, run_cost) = (self.log_cost + cost, run_cost + cost);
            self.tail.push_back(logged);
            if run_cost >= RUN_COST {
                run_cost = 0;
                self.apply_tail(UNSENT);
            }
            Ok(())
        });
        scanned.map(|()| self.apply_tail(UNSENT))
    }

    fn missing_epoch(&self) -> StoreError {
        damaged_group(
            &self.definition,
            format!(
                "epoch {} is missing from its log",
                self.listing.epoch.next()
            ),
        )
    }
}

/// Also returns the group's settings.
fn visit_manifest(
    source: &dyn Source,
    id: GroupId,
    mut visit: impl FnMut(Manifest, &[u8]) -> Option<()>,
) -> Result<GroupSettings, StoreError> {
    let mut settings = GroupSettings::default();
    source.scan(id, MANIFEST..=SETTINGS, &mut |key, value| {
        if key == SETTINGS {
            settings = GroupSettings::from_bytes(value)
                .ok_or_else(|| damaged(format!("the settings of group {id} cannot be read")))?;
            return Ok(());
        }
        Manifest::read(id, value)
            .and_then(|(manifest, top)| visit(manifest, top))
            .ok_or_else(|| damaged(format!("the manifest of group {id} cannot be read")))
    })?;
    Ok(settings)
}

fn damaged_group(definition: &GroupDefinition, problem: String) -> StoreError {
    damaged(format!("group \"{}\": {problem}", definition.name))
}

/// Every group of a store that must be whole, one at a time.
pub(crate) fn all_groups(
    source: &dyn Source,
    how: Replay,
) -> Result<impl Iterator<Item = Result<Replica, StoreError>>, StoreError> {
    let ids = source
        .scopes()?
        .into_iter()
        .filter(|&scope| scope != rekey_store::GATEWAY);
    Ok(ids.map(move |id| {
        Replica::read(source, id, how)?
            .ok_or_else(|| damaged(format!("group {id} has no manifest")))
    }))
}
