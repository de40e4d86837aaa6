//! Turns a run of log records back into keys. Stripes share nothing, so each takes the whole run in
//! one go, and several do so at once.

use std::thread;

use rekey_crypto::Kernel;
use rekey_keytree::{RealKeys, Stripe, UnitRoot, Workbench};

use super::{Logged, replay_cost};

/// Below this many keys, starting threads costs more than it saves.
const MIN_SHARED_COST: u64 = 1 << 16;

/// How to replay. [`Engine::replay`](crate::Engine::replay) gives an engine's way.
#[derive(Clone, Copy)]
pub struct Replay {
    pub(crate) stripes: u16,
    pub(crate) threads: usize,
    pub(crate) kernel: Kernel,
}

impl Replay {
    /// For a group that is checked or copied, and not served.
    pub const OFFLINE: Self = Self {
        stripes: 1,
        threads: 1,
        kernel: Kernel::PORTABLE,
    };

    /// Returns each record's unit roots, for the top.
    pub(super) fn rekey(self, stripes: &mut [Stripe], records: &[Logged]) -> Vec<Vec<UnitRoot>> {
        let cost: u64 = records
            .iter()
            .map(|logged| replay_cost(&logged.batch))
            .sum();
        if cost < MIN_SHARED_COST || self.threads == 1 {
            return self.rekey_here(stripes, records);
        }
        thread::scope(|scope| {
            let (own, others) = stripes.split_at_mut(stripes.len().div_ceil(self.threads));
            let helpers: Vec<_> = others
                .chunks_mut(own.len())
                .map(|share| scope.spawn(move || self.rekey_here(share, records)))
                .collect();
            let mut unit_roots = self.rekey_here(own, records);
            for helper in helpers {
                let more = helper
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                unit_roots
                    .iter_mut()
                    .zip(more)
                    .for_each(|(unit_roots, more)| unit_roots.extend(more));
            }
            unit_roots
        })
    }

    fn rekey_here(self, stripes: &mut [Stripe], records: &[Logged]) -> Vec<Vec<UnitRoot>> {
        let mut bench = Workbench::default();
        let keys = records
            .iter()
            .map(|logged| RealKeys::new(self.kernel, &logged.seed));
        let mut keys: Vec<_> = keys.collect();
        let mut unit_roots: Vec<_> = records.iter().map(|_| Vec::new()).collect();
        for stripe in stripes {
            for ((logged, keys), unit_roots) in records.iter().zip(&mut keys).zip(&mut unit_roots) {
                stripe.apply(&logged.batch, keys, &mut bench, None, unit_roots);
            }
        }
        unit_roots
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rekey_crypto::Secret;
    use rekey_keytree::{Change, Epoch, Geometry, Scheme, Shape, Slot, Touch, Tree};

    use super::*;

    #[test]
    fn any_number_of_threads_gives_the_keys_of_one_epoch_after_another() {
        for (scheme, threads) in Scheme::SERVED.into_iter().zip([2, 3, 64]) {
            let mut shape = Shape::default();
            let epochs = [
                (1, Touch::Join),
                (7, Touch::Replace),
                (20_000, Touch::Replace),
                (3, Touch::Leave),
            ];
            let records: Vec<_> = (1..)
                .zip(epochs)
                .map(|(epoch, (step, touch))| {
                    let changes = (0..20_000).step_by(step).map(|slot| Change {
                        slot: Slot(slot),
                        touch,
                    });
                    let batch = shape.apply(scheme, Epoch(epoch), changes.collect());
                    Logged {
                        batch,
                        seed: Secret::from_bytes([epoch as u8; 32]),
                        made: Duration::ZERO,
                    }
                })
                .collect();
            let how = Replay {
                stripes: 16,
                threads,
                kernel: Kernel::detect(),
            };
            let [mut plain, mut shared] =
                [(); 2].map(|()| Tree::new(scheme, Geometry::new(8, how.stripes).unwrap()));
            let mut bench = Workbench::default();
            for (logged, mut unit_roots) in
                records.iter().zip(how.rekey(&mut shared.stripes, &records))
            {
                let mut keys = RealKeys::new(how.kernel, &logged.seed);
                assert_eq!(
                    shared
                        .top
                        .apply(&logged.batch, &mut unit_roots, &mut keys, &mut bench, None),
                    plain.apply(&logged.batch, &mut keys, &mut bench, None)
                );
            }
            assert_eq!(
                shared.keyring(Slot(19_999)).unwrap(),
                plain.keyring(Slot(19_999)).unwrap()
            );
        }
    }
}
