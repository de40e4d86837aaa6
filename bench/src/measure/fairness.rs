//! How long a flood of changes in one group holds up a lone eviction in another.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rekey_keytree::Scheme;
use rekey_transport::Receiver;
use rekey_wire::{Kind, Prefix};
use serde::Serialize;

use super::rig::{Churn, Result, Rig};
use super::scaling::one_percent;

/// Calls of the flood that are under way at once: more than the pipeline holds.
const WINDOW: usize = 8;

#[derive(Debug, Serialize)]
pub struct Fairness {
    /// From the call until a socket has the epoch, in a group of 64: the median and the 99th percentile.
    pub alone_ms: [f64; 2],
    pub beside_flood_ms: [f64; 2],
    /// One of the flood's epochs on an idle gateway, from the call to its last packet.
    pub flood_epoch_ms: f64,
    /// The time between the flood's epochs while it ran.
    pub flood_period_ms: f64,
}

pub fn measure(height: u8, budget: Duration) -> Result<Fairness> {
    let rig = Rig::start()?;
    let mut flooded = rig.fill("flooded", Scheme::Lkh, height)?;
    let mut quiet = rig.fill("quiet", Scheme::Lkh, 6)?;
    let changes = one_percent(&flooded);
    let flood_epoch_ms = rig
        .time(&mut flooded, budget / 8, |churn| churn.replace(changes))?
        .elapsed_ms;
    let alone_ms = evictions(&rig, &mut quiet, budget / 4)?;

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| -> Result<f64> {
            let (started, mut calls, mut epochs) = (Instant::now(), VecDeque::new(), 0.0);
            while epochs == 0.0 || !done.load(Relaxed) {
                calls.push_back(
                    rig.engine
                        .change(flooded.group.name.clone(), flooded.replace(changes)),
                );
                if calls.len() == WINDOW
                    && let Some(oldest) = calls.pop_front()
                {
                    oldest.wait()?;
                    epochs += 1.0;
                }
            }
            Ok(started.elapsed().as_secs_f64() * 1e3 / epochs)
        });
        let beside_flood_ms = evictions(&rig, &mut quiet, budget);
        done.store(true, Relaxed);
        let flood_period_ms = flood.join().map_err(|_| "the flood panicked")??;
        Ok(Fairness {
            alone_ms,
            beside_flood_ms: beside_flood_ms?,
            flood_epoch_ms,
            flood_period_ms,
        })
    })
}

/// The group is small enough for a whole epoch to be in its head.
fn evictions(rig: &Rig, churn: &mut Churn, budget: Duration) -> Result<[f64; 2]> {
    let (name, id) = (churn.group.name.clone(), churn.group.id);
    let head = rig.settings.addresses.head(id);
    let mut socket = Receiver::open(
        &rig.settings.send.interface,
        &[head.ip()],
        head.port(),
        Some(8 << 20),
    )?;
    let (started, mut latencies_ms) = (Instant::now(), Vec::new());
    while latencies_ms.is_empty() || started.elapsed() < budget {
        let [evict, add] = churn.remove(1);
        let epoch = rig.engine.show(name.clone()).wait()?.epoch.next();
        churn.pause();
        let (called, pending) = (Instant::now(), rig.engine.change(name.clone(), evict));
        let mut heard = false;
        while !heard {
            if !socket.wait(Duration::from_secs(30))? || called.elapsed() > Duration::from_secs(30)
            {
                return Err("an eviction was not heard".into());
            }
            let wanted = Prefix {
                kind: Kind::Head,
                group: id,
                epoch,
            };
            socket.receive(|datagram| heard |= Prefix::parse(datagram) == Ok(wanted))?;
        }
        latencies_ms.push(called.elapsed().as_secs_f64() * 1e3);
        pending.wait()?;
        rig.engine.change(name.clone(), add).wait()?;
    }
    latencies_ms.sort_by(f64::total_cmp);
    Ok([50, 99].map(|percent| latencies_ms[latencies_ms.len() * percent / 100]))
}
