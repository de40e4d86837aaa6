//! New keys as a function of an epoch's seed and a label, so that an epoch can be built again.

use std::slice;

use crate::{Kernel, KeyBytes, Secret};

/// The key for a label is `AES(label ‖ 0) ‖ AES(label ‖ 1)` under the seed, where each number is a
/// little-endian `u64`.
#[derive(Clone, Debug)]
pub struct Prf {
    kernel: Kernel,
    seed: Secret,
}

impl Prf {
    /// The function that `seed` selects. Every kernel gives the same keys.
    pub fn new(kernel: Kernel, seed: &Secret) -> Self {
        Self {
            kernel,
            seed: seed.clone(),
        }
    }

    /// Writes the key for each label.
    ///
    /// # Panics
    /// If the slices differ in length.
    pub fn fill(&self, labels: &[u64], out: &mut [KeyBytes]) {
        self.kernel.prf(self.seed.expose(), labels, out);
    }

    /// The key for one label.
    pub fn one(&self, label: u64) -> Secret {
        let mut key = Secret([0; 32]);
        self.fill(&[label], slice::from_mut(&mut key.0));
        key
    }
}
