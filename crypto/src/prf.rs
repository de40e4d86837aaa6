//! New keys as a function of an epoch's seed and a label, so that an epoch can be built again.

use std::{fmt, slice};

use zeroize::Zeroizing;

use crate::secret::RoundKeys;
use crate::{Kernel, KeyBytes, Secret};

/// The key for a label is `AES(label ‖ 0) ‖ AES(label ‖ 1)` under the seed, where each number is a
/// little-endian `u64`.
#[derive(Clone)]
pub struct Prf {
    kernel: Kernel,
    round_keys: Zeroizing<RoundKeys>,
}

impl Prf {
    /// The function that `seed` selects. Every kernel gives the same keys.
    pub fn new(kernel: Kernel, seed: &Secret) -> Self {
        let mut prf = Self {
            kernel,
            round_keys: Zeroizing::new([0; 15]),
        };
        kernel.expand(seed.expose(), &mut prf.round_keys);
        prf
    }

    /// Writes the key for each label.
    ///
    /// # Panics
    /// If the slices differ in length.
    pub fn fill(&self, labels: &[u64], out: &mut [KeyBytes]) {
        self.kernel.prf(&self.round_keys, labels, out);
    }

    /// The key for one label.
    pub fn one(&self, label: u64) -> Secret {
        let mut key = Secret::from_bytes([0; 32]);
        self.fill(&[label], slice::from_mut(&mut *key.0));
        key
    }
}

impl fmt::Debug for Prf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Prf({})", self.kernel.name())
    }
}
