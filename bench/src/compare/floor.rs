//! An epoch beside its floor: the wrap, hash, parity and send kernels alone, on as many bytes.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use rekey_crypto::{Kernel, Salt};
use rekey_keytree::Scheme;
use rekey_transport::{Burst, Sender};
use rekey_wire::{BLOCK_PACKETS, Layout, ParityEncoder};
use serde::Serialize;

use super::rig::{EpochCost, REFERENCE_CHANGES, Result, Rig, processor_time};

const RUNS: usize = 20;
/// Inputs for one call, few enough to stay in cache.
const WRAPS_PER_CALL: usize = 256;
const PACKETS_PER_CALL: usize = 64;
const BURSTS_PER_CALL: usize = 16;

#[derive(Debug, Serialize)]
pub struct AgainstFloor {
    pub epoch: EpochCost,
    /// Processor time of each kernel's best run. Its data stays in cache, as an epoch's cannot.
    pub floor_ms: BTreeMap<&'static str, f64>,
    pub times_floor: f64,
}

/// Replaces 1% of 2^`height` members in each epoch, on one shard, so that no stage waits for a core.
pub fn measure(height: u8, budget: Duration) -> Result<AgainstFloor> {
    let rig = Rig::start(Some(1))?;
    let mut churn = rig.fill("floor", Scheme::Lkh, height)?;
    let changes = (REFERENCE_CHANGES >> 20u8.saturating_sub(height)).max(2);
    let epoch = rig.time(&mut churn, budget, |churn| churn.replace(changes))?;

    let (kernel, layout) = (Kernel::detect(), Layout::default());
    let (data, size) = (BLOCK_PACKETS as usize, layout.packet_bytes());
    let block_packets = data + layout.parity_packets(BLOCK_PACKETS) as usize;
    let blocks = epoch.packets / block_packets as f64;
    let mut floor_ms = BTreeMap::new();

    let (keys, mut wraps) = (vec![[7; 32]; WRAPS_PER_CALL], vec![[0; 48]; WRAPS_PER_CALL]);
    let calls = epoch.wraps / WRAPS_PER_CALL as f64;
    floor_ms.insert(
        "wrap",
        best(calls, || {
            kernel.wrap(
                &Salt([1; 11]),
                &keys,
                &keys,
                &[0; WRAPS_PER_CALL],
                black_box(&mut wraps),
            );
            Ok(())
        })?,
    );

    let bytes = vec![7; size * PACKETS_PER_CALL];
    let (packets, mut hashes) = (
        bytes.chunks(size).collect::<Vec<_>>(),
        [[0; 32]; PACKETS_PER_CALL],
    );
    floor_ms.insert(
        "hash",
        best(blocks * data as f64 / PACKETS_PER_CALL as f64, || {
            kernel.hash_packets(&packets, black_box(&mut hashes));
            Ok(())
        })?,
    );

    let (mut encoder, mut parity) = (
        ParityEncoder::new(layout),
        vec![0; size * (block_packets - data)],
    );
    floor_ms.insert(
        "parity",
        best(blocks, || {
            encoder.encode(&bytes[..size * data], black_box(&mut parity));
            Ok(())
        })?,
    );

    let mut sender = Sender::open(&rig.settings.send)?;
    let to = rig.settings.addresses.head(churn.group.id);
    let burst = Burst {
        to,
        buffer: Arc::new(bytes),
        range: 0..size * block_packets,
        packet_bytes: size,
    };
    let bursts = vec![burst; BURSTS_PER_CALL];
    floor_ms.insert(
        "send",
        best(blocks / BURSTS_PER_CALL as f64, || {
            Ok(sender.send(&bursts).map(drop)?)
        })?,
    );

    let times_floor = epoch.processor_ms / floor_ms.values().sum::<f64>();
    Ok(AgainstFloor {
        epoch,
        floor_ms,
        times_floor,
    })
}

/// Milliseconds for `calls` calls, which need be no whole number.
fn best(calls: f64, mut call: impl FnMut() -> Result<()>) -> Result<f64> {
    let mut least = Duration::MAX;
    for _ in 0..RUNS {
        let before = processor_time();
        (0..calls.ceil() as usize).try_for_each(|_| call())?;
        least = least.min(processor_time() - before);
    }
    Ok(least.as_secs_f64() * 1e3 * calls / calls.ceil())
}
