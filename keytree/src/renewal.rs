//! Runs an epoch whose new keys do not depend on each other, so that its records are its plan.
//!
//! A chunk's keys are made, stored and wrapped in one pass. So each cache line of the tree is
//! visited once, and the next chunk's lines arrive while the kernels work.

use rekey_crypto::{KeyArray, KeyBytes, Wrap, prefetch};

use crate::executor::{Made, label};
use crate::{Executor, Marks, NodeId, Record, Side};

/// Records in one call to the kernels.
const CHUNK: usize = 32;

/// Where a chunk's inputs and outputs lie side by side, as the kernels want them.
pub(crate) struct Renewal {
    /// The new keys, then the wraps' keys, then their payloads.
    secrets: KeyArray,
    wraps: Vec<Wrap>,
}

impl Default for Renewal {
    fn default() -> Self {
        Self {
            secrets: KeyArray::new(5 * CHUNK),
            wraps: vec![[0; 48]; 2 * CHUNK],
        }
    }
}

impl Renewal {
    /// The node of a record with wraps gets a new key, which is wrapped under the key of each
    /// marked side. Any other takes the key of its one occupied side.
    ///
    /// `records` are in post-order, and `values` are those of a subtree whose root is at
    /// `root_level`. Without `out`, no wrap is made.
    pub fn run(
        &mut self,
        records: &[Record],
        root_level: u8,
        values: &mut [KeyBytes],
        executor: &mut dyn Executor,
        mut out: Option<&mut Vec<Wrap>>,
    ) {
        let (made, rest) = self.secrets.split_at_mut(CHUNK);
        let (keys, payloads) = rest[..4 * CHUNK].split_at_mut(2 * CHUNK);
        let (mut labels, mut purposes) = ([0; CHUNK], [0; 2 * CHUNK]);
        // The bits of a node's number that lie above the subtree give way to a single 1.
        let top = 2u32 << root_level;
        let cell_of =
            |node: NodeId| ((node.to_u32() & (top - 1) | top) >> 1 >> node.level()) as usize;
        let fetch = |records: &[Record], values: &[KeyBytes]| {
            for record in records {
                prefetch(&values[2 * cell_of(record.node)]);
            }
        };
        for (number, chunk) in records.chunks(CHUNK).enumerate() {
            // A long burst of prefetches would stall, so half go before each kernel.
            let coming = records.chunks(CHUNK).nth(number + 1).unwrap_or_default();
            let (sooner, later) = coming.split_at(coming.len() / 2);
            fetch(sooner, values);
            let mut count = 0;
            for record in chunk {
                labels[count] = label(Made::Node as u32, record.node.to_u32());
                count += usize::from(record.marks.has(Marks::ANY_WRAP));
            }
            executor.make(&labels[..count], &mut made[..count]);

            let (mut new_keys, mut count) = (made.iter(), 0);
            for &Record { node, marks, .. } in chunk {
                let cell = cell_of(node);
                if marks == Marks::WRAPS_FOR_BOTH
                    && let Some(&key) = new_keys.next()
                {
                    keys[count..count + 2].copy_from_slice(&values[2 * cell..2 * cell + 2]);
                    payloads[count..count + 2].fill(key);
                    purposes[count..count + 2].fill(node.level());
                    values[cell] = key;
                    count += 2;
                    continue;
                }
                let child = 2 * cell + usize::from(marks.is_occupied(Side::Right));
                if marks.has(Marks::ANY_WRAP)
                    && let Some(&key) = new_keys.next()
                {
                    (keys[count], payloads[count]) = (values[child], key);
                    purposes[count] = node.level();
                    values[cell] = key;
                    count += 1;
                } else {
                    values[cell] = values[child];
                }
            }
            fetch(later, values);
            if let Some(out) = &mut out {
                let wraps = &mut self.wraps[..count];
                executor.wrap(
                    &keys[..count],
                    &payloads[..count],
                    &purposes[..count],
                    wraps,
                );
                out.extend_from_slice(wraps);
            }
        }
    }
}
