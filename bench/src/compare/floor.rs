//! An epoch beside its floor: the wrap, hash, parity and send kernels alone, on as many bytes.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use rekey_crypto::{Kernel, Salt, Wrap};
use rekey_keytree::Scheme;
use rekey_transport::{Burst, Sender};
use rekey_wire::{BLOCK_PACKETS, Layout, ParityEncoder};
use serde::Serialize;

use super::rig::{EpochCost, REFERENCE_CHANGES, Result, Rig, thread_time};

/// Inputs for one call, few enough to stay in cache.
const WRAPS_PER_CALL: usize = 256;
const PACKETS_PER_CALL: usize = 64;
const BURSTS_PER_CALL: usize = 16;
const DATA_PACKETS: usize = BLOCK_PACKETS as usize;

#[derive(Debug, Serialize)]
pub struct AgainstFloor {
    pub epoch: EpochCost,
    /// Processor time of each kernel. Its data stays in cache, as an epoch's cannot.
    pub floor_ms: BTreeMap<&'static str, f64>,
    pub times_floor: f64,
}

struct Kernels {
    kernel: Kernel,
    keys: Vec<[u8; 32]>,
    wraps: Vec<Wrap>,
    encoder: ParityEncoder,
    parity: Vec<u8>,
    sender: Sender,
    /// Each is one block with its parity, from a buffer of [`PACKETS_PER_CALL`] packets.
    bursts: Vec<Burst>,
}

/// Replaces 1% of 2^`height` members in each epoch, on one shard, so that no stage waits for a core.
/// The kernels run between the epochs, so both means see the machine under the same load.
pub fn measure(height: u8, budget: Duration) -> Result<AgainstFloor> {
    let rig = Rig::with_shards(1, false)?;
    let mut churn = rig.fill("floor", Scheme::Lkh, height)?;
    let changes = (REFERENCE_CHANGES >> 20u8.saturating_sub(height)).max(2);
    let size = rig.time(&mut churn, Duration::ZERO, |churn| churn.replace(changes))?;
    let mut kernels = Kernels::new(&rig, rig.settings.addresses.head(churn.group.id))?;

    let mut runs = Vec::new();
    let epoch = rig.time(&mut churn, budget, |churn| {
        runs.push(kernels.run(&size));
        churn.replace(changes)
    })?;
    let (count, mut floor_ms) = (runs.len() as f64, BTreeMap::new());
    for run in runs {
        for (name, ms) in run? {
            *floor_ms.entry(name).or_default() += ms / count;
        }
    }
    let times_floor = epoch.processor_ms / floor_ms.values().sum::<f64>();
    Ok(AgainstFloor {
        epoch,
        floor_ms,
        times_floor,
    })
}

impl Kernels {
    fn new(rig: &Rig, to: std::net::SocketAddr) -> Result<Self> {
        let layout = Layout::default();
        let (packet_bytes, parity) = (
            layout.packet_bytes(),
            layout.parity_packets(BLOCK_PACKETS) as usize,
        );
        let burst = Burst {
            to,
            buffer: Arc::new(vec![7; packet_bytes * PACKETS_PER_CALL]),
            range: 0..packet_bytes * (DATA_PACKETS + parity),
            packet_bytes,
        };
        Ok(Self {
            kernel: rig.settings.kernel,
            keys: vec![[7; 32]; WRAPS_PER_CALL],
            wraps: vec![[0; 48]; WRAPS_PER_CALL],
            encoder: ParityEncoder::new(layout),
            parity: vec![0; packet_bytes * parity],
            sender: Sender::open(&rig.settings.send)?,
            bursts: vec![burst; BURSTS_PER_CALL],
        })
    }

    /// Does each kernel's share of `epoch`.
    fn run(&mut self, epoch: &EpochCost) -> Result<[(&'static str, f64); 4]> {
        let Burst {
            buffer,
            range,
            packet_bytes,
            ..
        } = &self.bursts[0];
        let blocks = epoch.packets / (range.len() / packet_bytes) as f64;
        let packets: Vec<_> = buffer.chunks(*packet_bytes).collect();
        let mut hashes = [[0; 32]; PACKETS_PER_CALL];

        let wrap = spent_ms(epoch.wraps / WRAPS_PER_CALL as f64, || {
            let (keys, wraps) = (&self.keys, black_box(&mut self.wraps));
            self.kernel
                .wrap(&Salt([1; 11]), keys, keys, &[0; WRAPS_PER_CALL], wraps);
            Ok(())
        })?;
        let hash = spent_ms(
            blocks * DATA_PACKETS as f64 / PACKETS_PER_CALL as f64,
            || {
                self.kernel.hash_packets(&packets, black_box(&mut hashes));
                Ok(())
            },
        )?;
        let parity = spent_ms(blocks, || {
            self.encoder.encode(
                &buffer[..packet_bytes * DATA_PACKETS],
                black_box(&mut self.parity),
            );
            Ok(())
        })?;
        let send = spent_ms(blocks / BURSTS_PER_CALL as f64, || {
            Ok(self.sender.send(&self.bursts).map(drop)?)
        })?;
        Ok([
            ("wrap", wrap),
            ("hash", hash),
            ("parity", parity),
            ("send", send),
        ])
    }
}

/// Milliseconds for `calls` calls, which need be no whole number, after one to warm the cache.
fn spent_ms(calls: f64, mut call: impl FnMut() -> Result<()>) -> Result<f64> {
    call()?;
    let before = thread_time();
    (0..calls.ceil() as usize).try_for_each(|_| call())?;
    Ok((thread_time() - before).as_secs_f64() * 1e3 * calls / calls.ceil())
}
