//! What an epoch costs as the group, the batch, the shards and the scheme vary.

use std::time::Duration;

use rekey_keytree::Scheme;

use super::rig::{Churn, EpochCost, REFERENCE_CHANGES, Result, Rig};

/// 1% of the members replaced, at every other height from 10. From 2^22 up also the batch that is
/// 1% of 2^20, whose paths share less and miss the cache more.
pub fn by_size(max_height: u8, budget: Duration) -> Result<Vec<EpochCost>> {
    let mut costs = Vec::new();
    for height in (10..=max_height).step_by(2) {
        let rig = Rig::start()?;
        let mut churn = rig.fill("size", Scheme::Lkh, height)?;
        for changes in [
            Some(one_percent(&churn)),
            (height > 20).then_some(REFERENCE_CHANGES),
        ]
        .into_iter()
        .flatten()
        {
            costs.push(rig.time(&mut churn, budget, |churn| churn.replace(changes))?);
        }
    }
    Ok(costs)
}

pub fn by_batch(height: u8, budget: Duration) -> Result<Vec<EpochCost>> {
    let rig = Rig::start()?;
    let mut churn = rig.fill("batch", Scheme::Lkh, height)?;
    let batches = (1..height - 1).step_by(2).map(|bits| 1 << bits);
    batches
        .map(|changes| rig.time(&mut churn, budget, |churn| churn.replace(changes)))
        .collect()
}

/// One shard, two, and so on by doubling up to the cores, each free and pinned. The engines take
/// short turns, and each keeps its median turn.
pub fn by_shards(height: u8, budget: Duration) -> Result<Vec<EpochCost>> {
    const TURNS: u32 = 21;
    let cores = std::thread::available_parallelism()?.get().clamp(2, 16);
    let mut rigs = Vec::new();
    let counts = (0..=cores.ilog2()).map(|bits| 1 << bits);
    for (shards, pinned) in counts.flat_map(|shards| [(shards, false), (shards, true)]) {
        let rig = Rig::with_shards(shards, pinned)?;
        rigs.push((rig.fill("shards", Scheme::Lkh, height)?, rig, Vec::new()));
    }
    for _ in 0..TURNS {
        for (churn, rig, turns) in &mut rigs {
            turns.push(rig.time(churn, budget / TURNS, |churn| {
                churn.replace(one_percent(churn))
            })?);
        }
    }
    let median = |mut turns: Vec<EpochCost>| {
        turns.sort_by(|a, b| a.build_ms.total_cmp(&b.build_ms));
        turns.swap_remove(turns.len() / 2)
    };
    Ok(rigs.into_iter().map(|(.., turns)| median(turns)).collect())
}

/// Each served scheme with one member replaced, which makes OFT re-blind half the tree, and with 1%.
pub fn by_scheme(heights: &[u8], budget: Duration) -> Result<Vec<EpochCost>> {
    let mut costs = Vec::new();
    for &height in heights {
        for scheme in Scheme::SERVED {
            let rig = Rig::start()?;
            let mut churn = rig.fill("scheme", scheme, height)?;
            for changes in [2, one_percent(&churn)] {
                costs.push(rig.time(&mut churn, budget, |churn| churn.replace(changes))?);
            }
        }
    }
    Ok(costs)
}

/// The changes that replace 1% of the members.
pub fn one_percent(churn: &Churn) -> usize {
    2 * (f64::from(1u32 << churn.height()) / 100.0).round() as usize
}
