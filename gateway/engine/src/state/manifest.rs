//! The value that says what a group is, and which snapshot and log make it up.

use std::time::Duration;

use rekey_crypto::{Fingerprint, GroupKey, Salt, Secret};
use rekey_keytree::{Epoch, Scheme, Tree};
use rekey_wire::{GroupId, GroupName};
use zeroize::Zeroizing;

use super::Logged;
use super::bytes::{Reader, finish, put_name};

/// What is fixed when a group is created.
#[derive(Clone, Debug)]
pub(crate) struct GroupDefinition {
    pub id: GroupId,
    pub name: GroupName,
    pub scheme: Scheme,
    pub open: bool,
    /// Drawn anew by a restore.
    pub generation: u64,
    pub unit_height: u8,
}

/// The public facts of the epoch that a tree is at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EpochSummary {
    pub epoch: Epoch,
    pub members: u32,
    pub height: u8,
    pub salt: Salt,
    pub fingerprint: Option<Fingerprint>,
    /// Since 1970.
    pub made: Duration,
}

impl EpochSummary {
    /// A new group's.
    pub fn empty(made: Duration) -> Self {
        Self {
            epoch: Epoch(0),
            members: 0,
            height: 0,
            salt: Salt([0; 11]),
            fingerprint: None,
            made,
        }
    }

    pub fn after(group: GroupId, logged: &Logged, salt: Salt, root: Option<&Secret>) -> Self {
        let (epoch, members, height) = (
            logged.batch.epoch,
            logged.batch.members,
            logged.batch.height,
        );
        let fingerprint =
            root.map(|root| GroupKey::derive(root, group.0, epoch.0, &salt).fingerprint());
        Self {
            epoch,
            members,
            height,
            salt,
            fingerprint,
            made: logged.made,
        }
    }
}

/// All of the value but its end, which is the top of the tree as of `latest`.
pub(super) struct Manifest {
    pub definition: GroupDefinition,
    pub latest: EpochSummary,
    pub revocation: u64,
    pub snapshot: u64,
    pub pieces: u32,
    /// The epoch of the first piece. The log holds every later one.
    pub began: Epoch,
}

impl Manifest {
    pub fn write(&self, tree: &Tree) -> Zeroizing<Vec<u8>> {
        let Self {
            definition, latest, ..
        } = self;
        let mut out = vec![
            definition.scheme.code(),
            definition.open.into(),
            definition.unit_height,
            latest.height,
        ];
        put_name(&mut out, definition.name.as_str().as_bytes());
        let made_ms = latest.made.as_millis() as u64;
        for number in [
            definition.generation,
            latest.epoch.0,
            made_ms,
            self.revocation,
            self.snapshot,
            self.began.0,
        ] {
            out.extend(number.to_le_bytes());
        }
        out.extend(
            [latest.members, self.pieces]
                .into_iter()
                .flat_map(u32::to_le_bytes),
        );
        out.extend(latest.salt.0);
        out.extend(
            latest
                .fingerprint
                .map_or([0; 16], |fingerprint| fingerprint.0),
        );
        finish(out, &tree.save_top())
    }

    /// Also returns the bytes of the top.
    pub fn read(id: GroupId, value: &[u8]) -> Option<(Self, &[u8])> {
        let mut reader = Reader(value);
        let [scheme, open, unit_height, height] = reader.array()?;
        let name = GroupName::new(str::from_utf8(reader.name()?).ok()?).ok()?;
        let (generation, epoch, made) = (
            reader.u64()?,
            Epoch(reader.u64()?),
            Duration::from_millis(reader.u64()?),
        );
        let (revocation, snapshot, began) = (reader.u64()?, reader.u64()?, Epoch(reader.u64()?));
        let (members, pieces, salt) = (reader.u32()?, reader.u32()?, Salt(reader.array()?));
        let fingerprint = Some(Fingerprint(reader.array()?)).filter(|_| members > 0);
        let definition = GroupDefinition {
            id,
            name,
            scheme: Scheme::from_code(scheme)?,
            open: open != 0,
            generation,
            unit_height,
        };
        let latest = EpochSummary {
            epoch,
            members,
            height,
            salt,
            fingerprint,
            made,
        };
        Some((
            Self {
                definition,
                latest,
                revocation,
                snapshot,
                pieces,
                began,
            },
            reader.0,
        ))
    }
}
