//! The keys that a member holds through a rollover, and sealing and opening with them.
//!
//! A sender uses the newest key that is past its activation delay. A receiver accepts a key from
//! its arrival until the grace time after its successor's. Time is an argument here.

#[cfg(test)]
mod tests;
mod window;

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::{HashMap, HashMapExt};
use rekey_crypto::Fingerprint;
use rekey_keytree::Epoch;
use rekey_wire::GroupId;
use rekey_wire::sealed::{Header, MAX_PAYLOAD_BYTES, OVERHEAD_BYTES, SenderId, SenderKey};

use crate::{Error, Key, OpenError, SealError};
use window::Window;

/// Enough for 1,000 rekeys a second with a minute of activation and grace.
const MAX_KEYS: usize = 1 << 16;
/// All keys together may have the senders of this many full ones.
const FULL_KEYS: usize = 4;

/// An authentic datagram that has not been seen before.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Opened<Payload = Vec<u8>> {
    pub payload: Payload,
    /// Who claims to have sent it. Any member can claim any ID.
    pub sender: SenderId,
    /// Rises by one with each datagram that the sender seals, so a gap shows a loss.
    pub sequence: u64,
    pub epoch: u64,
    /// Whether this member sealed it. Multicast comes back to the host that sent it.
    pub is_own: bool,
}

pub(crate) struct KeyChain {
    group: GroupId,
    /// In rising order of epoch, of `active_at` and of `drop_at`.
    held: VecDeque<HeldKey>,
    /// The latest epoch that `held` has had.
    latest: Option<Epoch>,
    /// What the latest key had opened when it expired, in case a gateway gives that key again.
    lapsed: Option<(Fingerprint, HashMap<SenderId, Window>)>,
    sender: SenderId,
    previous_sender: SenderId,
    /// Never reset, so no nonce repeats whatever becomes of keys and IDs.
    next_sequence: u64,
    max_senders: usize,
    /// The windows in all of `held`.
    windows: usize,
    /// Until then, keys whose time is up stay in `held`, for datagrams that arrived in time.
    spared_until: Option<Instant>,
}

struct HeldKey {
    key: Key,
    active_at: Instant,
    drop_at: Instant,
    /// Only senders that have sealed something authentic are here, and this member.
    ciphers: HashMap<SenderId, SenderKey>,
    /// A window goes only with its key: making room by dropping one would allow replays.
    windows: HashMap<SenderId, Window>,
}

impl KeyChain {
    pub fn new(group: GroupId, sender: SenderId, max_senders: usize) -> Self {
        Self {
            group,
            held: VecDeque::new(),
            latest: None,
            lapsed: None,
            sender,
            previous_sender: sender,
            next_sequence: 0,
            max_senders,
            windows: 0,
            spared_until: None,
        }
    }

    /// Takes the ID of a new enrolment, which may be in a new group of the same name.
    pub fn enrolled(&mut self, group: GroupId, sender: SenderId) {
        self.previous_sender = std::mem::replace(&mut self.sender, sender);
        if std::mem::replace(&mut self.group, group) != group {
            self.clear();
        }
    }

    /// Takes a new key. Those before it are kept until `grace_ends` at most.
    pub fn add(&mut self, key: Key, grace_ends: Instant) {
        if let Some(newest) = self.held.back_mut()
            && newest.key.secret == key.secret
        {
            // It has been given a longer life.
            newest.drop_at = key.expires_at;
            newest.key = key;
            return;
        }
        if self.latest >= Some(Epoch(key.epoch())) {
            // The latest key again after it had expired, or a group that has started over.
            self.drop_all();
        }
        let (active_at, replaced_at) = (key.active_at, grace_ends.min(key.expires_at));
        for older in self.held.iter_mut().rev() {
            if older.active_at <= active_at && older.drop_at <= replaced_at {
                break;
            }
            older.active_at = older.active_at.min(active_at);
            older.drop_at = older.drop_at.min(replaced_at);
        }
        let lapsed = self
            .lapsed
            .take()
            .filter(|(fingerprint, _)| *fingerprint == key.fingerprint());
        let windows = lapsed.map(|(_, windows)| windows).unwrap_or_default();
        self.windows += windows.len();
        self.latest = Some(Epoch(key.epoch()));
        let drop_at = key.expires_at;
        self.held.push_back(HeldKey {
            key,
            active_at,
            drop_at,
            ciphers: HashMap::new(),
            windows,
        });
        if self.held.len() > MAX_KEYS {
            self.drop_oldest();
        }
    }

    /// Drops every key, and waits for later ones.
    pub fn drop_all(&mut self) {
        while !self.held.is_empty() {
            self.drop_oldest();
        }
    }

    /// Drops every key. Datagrams of any epoch then give [`OpenError::NoKey`].
    pub fn clear(&mut self) {
        self.drop_all();
        self.latest = None;
    }

    /// Drops the keys whose time is up.
    pub fn prune(&mut self, now: Instant) {
        while self.next_drop().is_some_and(|due| due <= now) {
            self.drop_oldest();
        }
    }

    /// After a pause, datagrams that came during it are opened by the time at which they did.
    pub fn spare_until(&mut self, until: Instant) {
        self.spared_until = Some(until);
    }

    pub fn next_drop(&self) -> Option<Instant> {
        Some(self.held.front()?.drop_at).max(self.spared_until)
    }

    pub fn newest(&mut self, now: Instant) -> Option<&Key> {
        self.prune(now);
        let newest = self.held.back().filter(|newest| newest.drop_at > now);
        newest.map(|newest| &newest.key)
    }

    pub fn seal(&mut self, payload: &[u8], now: Instant) -> Result<Vec<u8>, SealError> {
        let mut datagram = vec![0; payload.len().min(MAX_PAYLOAD_BYTES) + OVERHEAD_BYTES];
        self.seal_into(payload, &mut datagram, now)?;
        Ok(datagram)
    }

    pub fn seal_into(
        &mut self,
        payload: &[u8],
        room: &mut [u8],
        now: Instant,
    ) -> Result<usize, SealError> {
        self.prune(now);
        // With no active key, as just after joining, the oldest is the likeliest to have reached all.
        let active = self.held.partition_point(|held| held.active_at <= now);
        let spared = self
            .held
            .iter()
            .take_while(|held| held.drop_at <= now)
            .count();
        let held = self
            .held
            .get_mut(active.saturating_sub(1).max(spared))
            .ok_or(Error::KeyExpired)?;
        let header = Header {
            group: self.group,
            epoch: Epoch(held.key.epoch()),
            sender: self.sender,
            sequence: self.next_sequence,
        };
        let cipher = (held.ciphers.entry(self.sender))
            .or_insert_with(|| SenderKey::derive(&held.key.secret, self.sender));
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(SealError::TooLong(payload.len()));
        }
        let bytes = payload.len() + OVERHEAD_BYTES;
        let datagram = room.get_mut(..bytes).ok_or(SealError::NoRoom)?;
        cipher.seal_into(header, payload, datagram);
        self.next_sequence = self
            .next_sequence
            .checked_add(1)
            .expect("2^64 datagrams take centuries");
        Ok(bytes)
    }

    pub fn open(&mut self, datagram: &[u8], now: Instant) -> Result<Opened, OpenError> {
        let bytes = datagram.len().saturating_sub(OVERHEAD_BYTES);
        let mut payload = vec![0; bytes.min(MAX_PAYLOAD_BYTES)];
        let opened = self.open_into(datagram, &mut payload, now)?;
        Ok(Opened {
            sender: opened.sender,
            sequence: opened.sequence,
            epoch: opened.epoch,
            is_own: opened.is_own,
            payload,
        })
    }

    pub fn open_into<'a>(
        &mut self,
        datagram: &[u8],
        room: &'a mut [u8],
        now: Instant,
    ) -> Result<Opened<&'a [u8]>, OpenError> {
        let Header {
            group,
            epoch,
            sender,
            sequence,
        } = Header::parse(datagram).map_err(|_| OpenError::Malformed)?;
        if group != self.group {
            return Err(OpenError::OtherGroup);
        }
        if self.latest.is_some_and(|latest| epoch > latest) {
            return Err(OpenError::Early);
        }
        self.prune(now);
        let position = self
            .held
            .binary_search_by_key(&epoch.0, |held| held.key.epoch());
        let held = &mut self.held[position.map_err(|_| OpenError::NoKey)?];
        if held.drop_at <= now {
            return Err(OpenError::NoKey);
        }
        let mut derived = None;
        let cipher = match held.ciphers.get(&sender) {
            Some(cipher) => cipher,
            None => derived.insert(SenderKey::derive(&held.key.secret, sender)),
        };
        let payload = room.get_mut(..datagram.len() - OVERHEAD_BYTES);
        let payload = payload.ok_or(OpenError::NoRoom)?;
        cipher
            .open_into(datagram, payload)
            .ok_or(OpenError::Forged)?;

        // Nothing is stored above this line, so a forgery leaves no trace.
        let senders = held.windows.len();
        let window = match held.windows.get_mut(&sender) {
            Some(window) => window,
            None if senders >= self.max_senders
                || self.windows >= self.max_senders.saturating_mul(FULL_KEYS) =>
            {
                return Err(OpenError::TooManySenders);
            }
            None => {
                self.windows += 1;
                held.windows.entry(sender).or_default()
            }
        };
        if let Some(cipher) = derived {
            held.ciphers.insert(sender, cipher);
        }
        if !window.admit(sequence) {
            return Err(OpenError::Replayed);
        }
        let is_own = sender == self.sender || sender == self.previous_sender;
        Ok(Opened {
            payload,
            sender,
            sequence,
            epoch: epoch.0,
            is_own,
        })
    }

    fn drop_oldest(&mut self) {
        let Some(oldest) = self.held.pop_front() else {
            return;
        };
        self.windows -= oldest.windows.len();
        if self.held.is_empty() {
            self.lapsed = Some((oldest.key.fingerprint(), oldest.windows));
        }
    }
}
