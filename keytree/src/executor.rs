//! What runs a plan's steps. [`RealKeys`] serves groups; the audit runs the same steps on symbols.

use rekey_crypto::{Kernel, KeyBytes, Prf, Salt, Secret, Wrap};
use zeroize::Zeroize;

use crate::NodeId;

/// OFT's public functions of one value. The number is the SHA-256 domain byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OneWay {
    /// `g`: from a secret to its blinded key.
    Blind = 1,
    /// Moves a blinded key on, before a joiner is shown it.
    Step = 2,
}

/// OFT's public functions of two values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TwoWay {
    /// `f`: from the blinded keys of two children to their parent's secret.
    Mix,
    /// `g(blinded key XOR blinding)`.
    Reblind,
}

const MIX_DOMAIN: u8 = 3;

/// Runs steps of one kind in bulk. Slices given together are equally long. A value is any 32
/// bytes but all zeros, which stands for an empty node.
pub trait Executor {
    /// New secrets. Within an epoch, the same label gives the same secret.
    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]);
    /// The chain's two outputs: a node's wrapping key and its parent's secret.
    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]);
    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]);
    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]);
    fn wrap(&mut self, keys: &[KeyBytes], payloads: &[KeyBytes], purposes: &[u8], out: &mut [Wrap]);
}

/// What a new secret is for: the high half of its label. The low half is its node.
#[derive(Clone, Copy)]
pub(crate) enum Made {
    Node = 0,
    Individual = 1,
    LeafSecret = 2,
    Blinding = 3,
    Salt = 4,
    SharedWrapping = 5,
}

pub(crate) fn label(made: u32, node: u32) -> u64 {
    u64::from(made) << 32 | u64::from(node)
}

/// The inverse of [`label`], for a secret that belongs to a node.
pub(crate) fn read_label(label: u64) -> Option<(Made, NodeId)> {
    use Made::*;
    let kinds = [Node, Individual, LeafSecret, Blinding, SharedWrapping];
    let made = kinds.into_iter().find(|&made| made as u64 == label >> 32)?;
    Some((made, NodeId::from_u32(label as u32)?))
}

/// The executor of one epoch on real keys. All it makes follows from the epoch's seed.
pub struct RealKeys {
    kernel: Kernel,
    prf: Prf,
    salt: Salt,
}

impl RealKeys {
    pub fn new(kernel: Kernel, seed: &Secret) -> Self {
        let prf = Prf::new(kernel, seed);
        let bytes = prf.one(label(Made::Salt as u32, 0));
        let salt = Salt(std::array::from_fn(|i| bytes.expose()[i]));
        Self { kernel, prf, salt }
    }

    /// The public part of this epoch's nonces.
    pub fn salt(&self) -> Salt {
        self.salt
    }
}

impl Executor for RealKeys {
    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]) {
        self.prf.fill(labels, out);
    }

    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        self.kernel.split(secrets, keys, next);
    }

    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        self.kernel.hash32(function as u8, inputs, out);
    }

    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        two_way(self.kernel, function, inputs, out);
    }

    fn wrap(
        &mut self,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        self.kernel.wrap(&self.salt, keys, payloads, purposes, out);
    }
}

/// Members compute these too, with no seed.
pub(crate) fn two_way(
    kernel: Kernel,
    function: TwoWay,
    inputs: &[[KeyBytes; 2]],
    out: &mut [KeyBytes],
) {
    if function == TwoWay::Mix {
        return kernel.hash64(MIX_DOMAIN, inputs, out);
    }
    let mut sums = [[0; 32]; 64];
    for (inputs, out) in inputs.chunks(sums.len()).zip(out.chunks_mut(sums.len())) {
        for (sum, [a, b]) in sums.iter_mut().zip(inputs) {
            *sum = std::array::from_fn(|i| a[i] ^ b[i]);
        }
        kernel.hash32(OneWay::Blind as u8, &sums[..inputs.len()], out);
    }
    sums[..inputs.len().min(64)].as_flattened_mut().zeroize();
}
