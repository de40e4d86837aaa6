//! The key of one epoch, as an application sees it.

use std::time::{Duration, Instant};

use rekey_crypto::{ExportTooLong, Fingerprint, GroupKey};
use rekey_keytree::Epoch;
use rekey_transport::clock;

use crate::Via;

/// The secret that the members of one epoch share. It is zeroed on drop and absent from `Debug`.
///
/// A key ages while the machine is suspended, and [`Instant::now`] may not. So its times move back
/// by the length of each suspension: ask for them when you need them.
#[derive(Clone, Debug)]
pub struct Key {
    pub(crate) secret: GroupKey,
    epoch: Epoch,
    via: Via,
    /// These three are by [`clock::now`].
    arrived_at: Instant,
    pub(crate) active_at: Instant,
    pub(crate) expires_at: Instant,
}

impl Key {
    pub(crate) fn new(
        secret: GroupKey,
        epoch: Epoch,
        via: Via,
        activation_left: Duration,
        expires_at: Instant,
        now: Instant,
    ) -> Self {
        Self {
            secret,
            epoch,
            via,
            arrived_at: now,
            active_at: later(now, activation_left),
            expires_at,
        }
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.0
    }

    /// A name for the key that is safe to show. `rekeyctl group show` prints the same.
    pub fn fingerprint(&self) -> Fingerprint {
        self.secret.fingerprint()
    }

    /// Fills `out`, of up to 8,160 bytes, with key material for SRTP, ESP or a cipher of your own.
    ///
    /// Members that give the same label and length get the same bytes. Any other label, length or
    /// epoch gives unrelated ones.
    pub fn export(&self, label: impl AsRef<[u8]>, out: &mut [u8]) -> Result<(), ExportTooLong> {
        self.secret.export(label.as_ref(), out)
    }

    /// How the key came.
    pub fn via(&self) -> Via {
        self.via
    }

    /// When the key reached the host. Receivers should accept it from then on.
    pub fn arrived_at(&self) -> Instant {
        clock::to_monotonic(self.arrived_at)
    }

    /// When senders should start to use the key.
    pub fn active_at(&self) -> Instant {
        clock::to_monotonic(self.active_at)
    }

    /// When the key must be dropped even if no other has come.
    pub fn expires_at(&self) -> Instant {
        clock::to_monotonic(self.expires_at)
    }
}

/// Adds a time from a gateway or a caller, cut to a century so that the sum cannot overflow.
pub(crate) fn later(now: Instant, wait: Duration) -> Instant {
    now + wait.min(Duration::from_secs(100 * 365 * 86_400))
}
