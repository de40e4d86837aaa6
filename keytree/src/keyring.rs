//! The keys that one member holds, and how it takes them through an epoch.

use rekey_crypto::{Salt, Secret};
use zeroize::Zeroizing;

use crate::following::{Following, ShutOut};
use crate::schemes::{chain, lkh, oft};
use crate::{MAX_HEIGHT, RecordRef, Scheme, Side, Slot};

/// A member's individual key and the values on its path, as of one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keyring {
    scheme: Scheme,
    slot: Slot,
    individual: Secret,
    /// The value of each node on the path, by level: its key or, for OFT, its blinded key.
    own: Vec<Secret>,
    /// OFT: the blinded key of each such node's sibling, where that has members.
    siblings: Vec<Option<Secret>>,
}

/// The size of a path in a tree of this height, without the individual key.
pub fn path_len(scheme: Scheme, height: u8) -> usize {
    let height = usize::from(height);
    32 * if scheme.is_oft() {
        2 * height + 1
    } else {
        height
    }
}

impl Keyring {
    /// Reads what [`Self::path_bytes`] writes. `None` if the parts do not fit together.
    pub fn from_path(
        scheme: Scheme,
        slot: Slot,
        individual: Secret,
        height: u8,
        path: &[u8],
    ) -> Option<Self> {
        if height > MAX_HEIGHT || slot.0 >> height != 0 || path.len() != path_len(scheme, height) {
            return None;
        }
        let mut values = path
            .as_chunks::<32>()
            .0
            .iter()
            .map(|value| Secret::from_bytes(*value));
        let leaf = if scheme.is_oft() {
            values.next()?
        } else {
            individual.clone()
        };
        let own = std::iter::once(leaf)
            .chain(values.by_ref().take(height.into()))
            .collect();
        let siblings = values
            .map(|value| (value != vacant()).then_some(value))
            .collect();
        Some(Self {
            scheme,
            slot,
            individual,
            own,
            siblings,
        })
    }

    /// The keys from level 1 up or, for OFT, the blinded keys from level 0 up and then those of
    /// their siblings, with zeros for a sibling that has no members.
    pub fn path_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(path_len(self.scheme, self.height())));
        let vacant = vacant();
        let own = self.own.iter().skip(usize::from(!self.scheme.is_oft()));
        let siblings = self
            .siblings
            .iter()
            .map(|value| value.as_ref().unwrap_or(&vacant));
        own.chain(siblings)
            .for_each(|value| bytes.extend_from_slice(value.expose()));
        bytes
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn height(&self) -> u8 {
        (self.own.len() - 1) as u8
    }

    /// The key that this member shares with the gateway alone. It is fixed for a membership.
    pub fn individual(&self) -> &Secret {
        &self.individual
    }

    /// The secret from which the group key is derived.
    pub fn root(&self) -> Secret {
        if !self.scheme.is_oft() {
            return self.own[self.own.len() - 1].clone();
        }
        let mut levels = self.siblings.iter().enumerate().rev();
        match levels.find_map(|(level, sibling)| Some((level, sibling.as_ref()?))) {
            Some((level, sibling)) => oft::mix(
                Side::of_index(self.slot.0 >> level),
                &self.own[level],
                sibling,
            ),
            None => self.individual.clone(),
        }
    }

    /// The keyring of the next epoch. `records` come in any order, and those off this member's
    /// path are ignored. Some epochs shut a member out by giving it a wrong key and no error, so
    /// the caller confirms the root against the epoch's fingerprint.
    pub fn advance<'a>(
        &self,
        salt: &Salt,
        height: u8,
        records: impl IntoIterator<Item = RecordRef<'a>>,
    ) -> Result<Self, ShutOut> {
        let mut member = self.following(*salt, height, records)?;
        match self.scheme {
            scheme if scheme.is_oft() => oft::follow(&mut member)?,
            Scheme::LkhChain => chain::follow(&mut member, None)?,
            _ => lkh::follow(&mut member)?,
        }
        Ok(member.into_keyring(self.scheme))
    }

    pub(crate) fn following<'a>(
        &self,
        salt: Salt,
        height: u8,
        records: impl IntoIterator<Item = RecordRef<'a>>,
    ) -> Result<Following<'a>, ShutOut> {
        if height > MAX_HEIGHT || self.slot.0 >> height != 0 {
            return Err(ShutOut);
        }
        let Self {
            slot,
            individual,
            mut own,
            mut siblings,
            ..
        } = self.clone();
        // New levels pass through to the old root until a record says otherwise. Building the
        // list anew keeps a reallocation from leaving keys behind in freed memory.
        own = (0..=usize::from(height))
            .map(|level| own[level.min(own.len() - 1)].clone())
            .collect();
        if self.scheme.is_oft() {
            siblings = (0..height.into())
                .map(|level| siblings.get(level).cloned()?)
                .collect();
        }
        let mut by_level = [None; MAX_HEIGHT as usize + 1];
        for record in records
            .into_iter()
            .filter(|record| record.node.covers(slot))
        {
            by_level[usize::from(record.node.level())] = Some(record);
        }
        Ok(Following {
            slot,
            salt,
            individual,
            own,
            siblings,
            by_level,
        })
    }
}

fn vacant() -> Secret {
    Secret::from_bytes([0; 32])
}

impl Following<'_> {
    pub fn into_keyring(self, scheme: Scheme) -> Keyring {
        let Self {
            slot,
            individual,
            own,
            siblings,
            ..
        } = self;
        Keyring {
            scheme,
            slot,
            individual,
            own,
            siblings,
        }
    }
}
