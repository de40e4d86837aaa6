//! What really happened to a group: every epoch that has shown outside the gateway, worked out
//! from its record on the disk at the moment that it first showed. No crash resets this.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::IteratorRandom;
use rekey_crypto::{Fingerprint, Kernel};
use rekey_keytree::{Epoch, Geometry, Keyring, RealKeys, Records, Scheme, Slot, Tree, Workbench};
use rekey_wire::{GroupId, GroupName, PublicKey, Standing, read_epoch};

use super::disk::Disk;
use super::knowledge::{Knowledge, Recorder, Value};
use super::{Checked, Rule, Tally};
use crate::roster::Listing;
use crate::state::{EpochSummary, GroupSettings, Logged, Opened, log_key};

/// Each takes a pass over all that was ever sent.
const COALITIONS: usize = 12;

/// One stay of one name in the group, as an index.
pub type Membership = usize;

pub struct History {
    pub id: GroupId,
    pub name: GroupName,
    pub open: bool,
    pub options: GroupSettings,
    listing: Listing,
    tree: Tree,
    seats: BTreeMap<Slot, Membership>,
    stays: Vec<Stay>,
    by_individual: BTreeMap<Value, Membership>,
    epochs: BTreeMap<Epoch, Shown>,
    knowledge: Knowledge,
}

struct Stay {
    name: String,
    /// All that the member was or could have been handed by unicast.
    holds: Vec<Value>,
}

struct Shown {
    fingerprint: Option<Fingerprint>,
    root: Option<Value>,
    members: Vec<Membership>,
}

impl History {
    pub fn new(
        id: GroupId,
        name: GroupName,
        scheme: Scheme,
        open: bool,
        geometry: Geometry,
    ) -> Self {
        let empty = Shown {
            fingerprint: None,
            root: None,
            members: Vec::new(),
        };
        Self {
            id,
            name,
            open,
            options: GroupSettings::default(),
            listing: Listing::default(),
            tree: Tree::new(scheme, geometry),
            seats: BTreeMap::new(),
            stays: Vec::new(),
            by_individual: BTreeMap::new(),
            epochs: [(Epoch(0), empty)].into(),
            knowledge: Knowledge::default(),
        }
    }

    pub fn latest(&self) -> Epoch {
        self.listing.epoch
    }

    /// The members of the latest epoch.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.seats
            .values()
            .map(|&stay| self.stays[stay].name.as_str())
    }

    pub fn was_in(&self, membership: Membership, epoch: Epoch) -> bool {
        self.epochs
            .get(&epoch)
            .is_some_and(|shown| shown.members.contains(&membership))
    }

    pub fn fingerprint(&self, epoch: Epoch) -> Option<Fingerprint> {
        self.epochs.get(&epoch)?.fingerprint
    }

    /// Someone outside has learnt of `epoch`, so it must be on the disk.
    pub fn show(&mut self, epoch: Epoch, disk: &Disk) -> Checked {
        while self.latest() < epoch {
            let next = self.latest().next();
            let record = disk.get(self.id, log_key(next));
            let logged = record.and_then(|record| Logged::replay(next, record, &mut self.listing));
            self.apply(&logged.ok_or_else(|| {
                Rule::Durability.broken(format!("epoch {next} left before it was stored"))
            })?);
        }
        Ok(())
    }

    /// As [`Self::show`], for an epoch whose key is named too.
    pub fn show_key(
        &mut self,
        epoch: Epoch,
        fingerprint: Option<Fingerprint>,
        disk: &Disk,
    ) -> Checked {
        self.show(epoch, disk)?;
        Rule::Durability.check(self.fingerprint(epoch) == fingerprint, || {
            format!("epoch {epoch} has another key than its record gave")
        })
    }

    pub fn show_packets(
        &mut self,
        datagrams: &[&[u8]],
        gateway: &PublicKey,
        disk: &Disk,
    ) -> Checked {
        let read = read_epoch(datagrams.iter().copied(), gateway);
        let (info, records) = read.map_err(|error| Rule::Authenticity.broken(error))?;
        self.show_key(info.epoch, info.fingerprint, disk)?;
        records
            .wraps
            .iter()
            .try_for_each(|wrap| self.knowledge.on_wire(wrap))
    }

    /// Keys have left by unicast. Returns whose they are.
    pub fn show_standing(
        &mut self,
        standing: &Standing,
        disk: &Disk,
    ) -> Checked<(Membership, &str)> {
        let Standing { epoch, keyring, .. } = standing;
        self.show_key(
            *epoch,
            Some(standing.group_key(self.id).fingerprint()),
            disk,
        )?;
        let owner = self
            .owner(keyring)
            .filter(|&owner| self.was_in(owner, *epoch));
        let owner = owner.ok_or_else(|| {
            Rule::Secrecy.broken(format!("keys of epoch {epoch} left for no member of it"))
        })?;
        self.hand(owner, keyring);
        Ok((owner, &self.stays[owner].name))
    }

    /// Goes on from a restored group, whose first epoch is in no log.
    pub fn restore(
        &mut self,
        Opened {
            roster,
            tree,
            latest,
            tail,
            ..
        }: Opened,
    ) -> Checked {
        let ahead = tail.is_empty() && latest.epoch > self.latest();
        Rule::Secrecy.check(ahead, || {
            "a restore went back to epochs that have been used".into()
        })?;
        let seen_before = self.knowledge.seen();
        (self.listing, self.seats) = (
            Listing {
                epoch: latest.epoch,
                ..Listing::default()
            },
            BTreeMap::new(),
        );
        self.tree = tree;
        let mut root = None;
        for (slot, name) in roster.listing().names.iter() {
            self.listing.names.set(slot, name);
            let keyring = self.tree.keyring(slot).expect("a named slot has keys");
            match self.owner(&keyring) {
                Some(owner) => drop(self.seats.insert(slot, owner)),
                None => self.seat(slot),
            }
            let individual = self.knowledge.value(keyring.individual().expose());
            let mut path = self.hand(self.seats[&slot], &keyring).into_iter();
            let fresh = path.all(|value| value >= seen_before || value == individual);
            Rule::Secrecy.check(fresh, || format!("a restore kept a key above {slot:?}"))?;
            root = Some(self.knowledge.value(keyring.root().expose()));
        }
        self.record(latest, root);
        Ok(())
    }

    /// For some epochs, everyone who was not a member then pools all that they ever held.
    pub fn check_coalitions(&self, random: &mut impl Rng, tally: &mut Tally) -> Checked {
        let keyed = self
            .epochs
            .iter()
            .filter_map(|(epoch, shown)| Some((epoch, shown.root?, &shown.members)));
        for (epoch, root, members) in keyed.choose_multiple(random, COALITIONS) {
            let mut outside = vec![true; self.stays.len()];
            members.iter().for_each(|&member| outside[member] = false);
            let outsiders = self
                .stays
                .iter()
                .zip(outside)
                .filter(|&(_, outside)| outside);
            let pooled = outsiders
                .flat_map(|(stay, _)| &stay.holds)
                .copied()
                .collect();
            tally.count("coalition");
            Rule::Secrecy.check(!self.knowledge.reaches(pooled, root), || {
                format!(
                    "outsiders can work out the key of epoch {epoch} of {}",
                    self.name
                )
            })?;
        }
        Ok(())
    }

    fn apply(&mut self, logged: &Logged) {
        let keys = RealKeys::new(Kernel::detect(), &logged.seed);
        let salt = keys.salt();
        let mut recorder = Recorder {
            keys,
            knowledge: &mut self.knowledge,
        };
        let (bench, records) = (&mut Workbench::default(), &mut Records::default());
        let root = self
            .tree
            .apply(&logged.batch, &mut recorder, bench, Some(records));
        for change in &logged.batch.changes {
            if change.touch.joins() {
                self.seat(change.slot);
            } else if change.touch.leaves() {
                self.seats.remove(&change.slot);
            }
        }
        let latest = EpochSummary::after(self.id, logged, salt, root.as_ref());
        let root = root.map(|root| self.knowledge.value(root.expose()));
        self.record(latest, root);
    }

    fn record(&mut self, latest: EpochSummary, root: Option<Value>) {
        let members = self.seats.values().copied().collect();
        self.epochs.insert(
            latest.epoch,
            Shown {
                fingerprint: latest.fingerprint,
                root,
                members,
            },
        );
    }

    /// Begins a membership, as if the member fetched its keys at once.
    fn seat(&mut self, slot: Slot) {
        let keyring = self.tree.keyring(slot).expect("a joiner has keys");
        let name = String::from_utf8_lossy(self.listing.names.get(slot).unwrap_or_default()).into();
        let (membership, individual) = (
            self.stays.len(),
            self.knowledge.value(keyring.individual().expose()),
        );
        self.stays.push(Stay {
            name,
            holds: vec![individual],
        });
        self.seats.insert(slot, membership);
        self.by_individual.insert(individual, membership);
        self.hand(membership, &keyring);
    }

    fn owner(&mut self, keyring: &Keyring) -> Option<Membership> {
        self.by_individual
            .get(&self.knowledge.value(keyring.individual().expose()))
            .copied()
    }

    /// Returns the values on the path.
    fn hand(&mut self, membership: Membership, keyring: &Keyring) -> Vec<Value> {
        let bytes = keyring.path_bytes();
        let taken = bytes
            .as_chunks()
            .0
            .iter()
            .filter(|&bytes| *bytes != [0; 32]);
        let path: Vec<_> = taken.map(|bytes| self.knowledge.value(bytes)).collect();
        self.stays[membership].holds.extend(&path);
        path
    }
}
