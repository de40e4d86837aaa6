//! An epoch beside its floor: the wrap, hash, parity and send kernels alone, on as many bytes.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rekey_crypto::{Kernel, KeyBytes, Salt, Wrap};
use rekey_keytree::Scheme;
use rekey_transport::{Burst, Sender};
use rekey_wire::{BLOCK_PACKETS, Layout, ParityEncoder};
use serde::Serialize;

use super::rig::{EpochCost, REFERENCE_CHANGES, Result, Rig, thread_time};

/// Inputs for one call, few enough to stay in cache.
const WRAPS_PER_CALL: usize = 256;
const PACKETS_PER_CALL: usize = 32;
const BURSTS_PER_CALL: usize = 16;
const DATA_PACKETS: usize = BLOCK_PACKETS as usize;

/// Processor milliseconds, by kernel.
type Floor = BTreeMap<&'static str, f64>;

#[derive(Debug, Serialize)]
pub struct AgainstFloor {
    pub epoch: EpochCost,
    /// Each kernel goes over the same few inputs again and again, so they stay in cache.
    pub floor_ms: Floor,
    pub times_floor: f64,
    /// Each kernel goes once through buffers as large as the epoch's.
    pub streamed_ms: Floor,
    pub times_streamed: f64,
}

struct Kernels {
    kernel: Kernel,
    encoder: ParityEncoder,
    sender: Sender,
    to: SocketAddr,
    /// The work of one epoch.
    wrap_count: f64,
    block_count: f64,
    packet_bytes: usize,
    block_bytes: usize,
    keys: Vec<KeyBytes>,
    payloads: Vec<KeyBytes>,
    wraps: Vec<Wrap>,
    blocks: Arc<Vec<u8>>,
}

/// Replaces 1% of 2^`height` members in each epoch, on one shard, so that no stage waits for a core.
/// The kernels run between the epochs, so all means see the machine under the same load.
pub fn measure(height: u8, budget: Duration) -> Result<AgainstFloor> {
    let rig = Rig::with_shards(1, false)?;
    let mut churn = rig.fill("floor", Scheme::Lkh, height)?;
    let changes = (REFERENCE_CHANGES >> 20u8.saturating_sub(height)).max(2);
    let size = rig.time(&mut churn, Duration::ZERO, |churn| churn.replace(changes))?;
    let mut kernels = Kernels::new(&rig, rig.settings.addresses.head(churn.group.id), &size)?;

    // Streaming would push the tree out of the cache, so it is done only before every eighth epoch.
    let (mut cached, mut streamed) = (Vec::new(), Vec::new());
    let epoch = rig.time(&mut churn, budget, |churn| {
        if cached.len().is_multiple_of(8) {
            streamed.push(kernels.run(true));
        }
        cached.push(kernels.run(false));
        churn.replace(changes)
    })?;
    let (floor_ms, streamed_ms) = (mean(cached)?, mean(streamed)?);
    let times = |floor: &Floor| epoch.processor_ms / floor.values().sum::<f64>();
    Ok(AgainstFloor {
        times_floor: times(&floor_ms),
        times_streamed: times(&streamed_ms),
        epoch,
        floor_ms,
        streamed_ms,
    })
}

impl Kernels {
    fn new(rig: &Rig, to: SocketAddr, epoch: &EpochCost) -> Result<Self> {
        let layout = Layout::default();
        let block_packets = DATA_PACKETS + layout.parity_packets(BLOCK_PACKETS) as usize;
        let (block_count, block_bytes) = (
            epoch.packets / block_packets as f64,
            block_packets * layout.packet_bytes(),
        );
        let wraps = epoch.wraps as usize + WRAPS_PER_CALL;
        Ok(Self {
            kernel: rig.settings.kernel,
            encoder: ParityEncoder::new(layout),
            sender: Sender::open(&rig.settings.send)?,
            to,
            wrap_count: epoch.wraps,
            block_count,
            packet_bytes: layout.packet_bytes(),
            block_bytes,
            keys: vec![[7; 32]; wraps],
            payloads: vec![[7; 32]; wraps],
            wraps: vec![[7; 48]; wraps],
            blocks: Arc::new(vec![
                7;
                (block_count as usize + BURSTS_PER_CALL) * block_bytes
            ]),
        })
    }

    /// Does each kernel's share of an epoch.
    fn run(&mut self, streamed: bool) -> Result<Floor> {
        let Self {
            kernel,
            to,
            block_count,
            packet_bytes,
            block_bytes,
            ..
        } = *self;
        let start = |number: usize, size: usize| if streamed { number * size } else { 0 };

        let wrap = spent_ms(self.wrap_count / WRAPS_PER_CALL as f64, |call| {
            let range = start(call, WRAPS_PER_CALL)..start(call, WRAPS_PER_CALL) + WRAPS_PER_CALL;
            let (keys, payloads) = (&self.keys[range.clone()], &self.payloads[range.clone()]);
            kernel.wrap(
                &Salt([1; 11]),
                keys,
                payloads,
                &[0; WRAPS_PER_CALL],
                black_box(&mut self.wraps[range]),
            );
            Ok(())
        })?;
        let hash = spent_ms(
            block_count * DATA_PACKETS as f64 / PACKETS_PER_CALL as f64,
            |call| {
                let bytes = &self.blocks[start(call, PACKETS_PER_CALL * packet_bytes)..];
                let packets: [_; PACKETS_PER_CALL] =
                    std::array::from_fn(|at| &bytes[at * packet_bytes..][..packet_bytes]);
                kernel.hash_packets(&packets, black_box(&mut [[0; 32]; PACKETS_PER_CALL]));
                Ok(())
            },
        )?;
        let blocks = Arc::make_mut(&mut self.blocks);
        let parity = spent_ms(block_count, |call| {
            let block = &mut blocks[start(call, block_bytes)..][..block_bytes];
            let (data, parity) = block.split_at_mut(DATA_PACKETS * packet_bytes);
            self.encoder.encode(data, black_box(parity));
            Ok(())
        })?;
        let send = spent_ms(block_count / BURSTS_PER_CALL as f64, |call| {
            let bursts: [_; BURSTS_PER_CALL] = std::array::from_fn(|at| {
                let start = start(call * BURSTS_PER_CALL + at, block_bytes);
                Burst {
                    to,
                    buffer: self.blocks.clone(),
                    range: start..start + block_bytes,
                    packet_bytes,
                }
            });
            Ok(self.sender.send(&bursts).map(drop)?)
        })?;
        Ok([
            ("wrap", wrap),
            ("hash", hash),
            ("parity", parity),
            ("send", send),
        ]
        .into())
    }
}

/// Milliseconds for `calls` numbered calls, which need be no whole number, after one to warm up.
fn spent_ms(calls: f64, mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    call(0)?;
    let before = thread_time();
    (0..calls.ceil() as usize).try_for_each(call)?;
    Ok((thread_time() - before).as_secs_f64() * 1e3 * calls / calls.ceil())
}

fn mean(runs: Vec<Result<Floor>>) -> Result<Floor> {
    let (count, mut mean) = (runs.len() as f64, Floor::new());
    for run in runs {
        for (name, ms) in run? {
            *mean.entry(name).or_default() += ms / count;
        }
    }
    Ok(mean)
}
