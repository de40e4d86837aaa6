//! A real engine to measure: signatures, parity, the embedded store, and multicast on loopback.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus::Registry;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Changes, Engine, GroupInfo, Running, Settings};
use rekey_keytree::Scheme;
use rekey_store::{Embedded, MasterKey};
use rekey_wire::{GroupName, Signer};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;
use tempfile::TempDir;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The changes of the reference epoch: 1% of 2^20 members replaced.
pub const REFERENCE_CHANGES: usize = 20_972;
const FILL_BATCH: u32 = 65_536;

pub struct Rig {
    pub engine: Engine,
    pub settings: Settings,
    registry: Registry,
    _running: Running,
    _folder: TempDir,
}

/// A group whose members are replaced at random.
pub struct Churn {
    pub group: GroupInfo,
    /// The number in each member's name.
    members: Vec<u32>,
    next: u32,
    rng: StdRng,
}

/// The mean of some epochs that ran one after the other, with nothing else going on.
#[derive(Clone, Debug, Serialize)]
pub struct EpochCost {
    pub scheme: &'static str,
    pub members: usize,
    pub shards: usize,
    pub pinned: bool,
    pub changes: f64,
    pub wraps: f64,
    pub packets: f64,
    pub bytes: f64,
    /// Of the whole process, in the kernel too.
    pub processor_ms: f64,
    /// From the call until the last packet is sent.
    pub elapsed_ms: f64,
    /// From the first new key until the head is signed.
    pub build_ms: f64,
    /// Summed over shards. A commit's time is mostly spent waiting for the disk.
    pub stage_ms: BTreeMap<String, f64>,
}

impl Rig {
    pub fn start() -> Result<Self> {
        Self::with_shards(Settings::default().shards, false)
    }

    pub fn with_shards(shards: usize, pinned: bool) -> Result<Self> {
        let mut settings = Settings::default();
        (settings.shards, settings.pin_cores) = (shards, pinned);
        settings.send.rate_bits_per_second = None;
        settings
            .addresses
            .first
            .set_port(rekey_testbed::free_port());
        (settings.pace.interval, settings.pace.batch) = (Duration::ZERO, 1);
        let (folder, registry) = (TempDir::new()?, Registry::new());
        let store = Embedded::create(&folder.path().join("state"), &MasterKey::random())?;
        let signer = Arc::new(Signer::from_seed(&Secret::random()));
        let running = engine::start(settings.clone(), signer, Box::new(store), &registry)?;
        Ok(Self {
            engine: running.engine(),
            settings,
            registry,
            _running: running,
            _folder: folder,
        })
    }

    /// Makes a full group of 2^`height` members.
    pub fn fill(&self, name: &str, scheme: Scheme, height: u8) -> Result<Churn> {
        let group = self
            .engine
            .create_group(GroupName::new(name)?, scheme, false)
            .wait()?;
        let count = 1u32 << height;
        for first in (0..count).step_by(FILL_BATCH as usize) {
            let mut changes = Changes::default();
            (first..count.min(first + FILL_BATCH))
                .try_for_each(|number| changes.add(&member_name(number)))?;
            self.engine.change(group.name.clone(), changes).wait()?;
        }
        self.drain()?;
        Ok(Churn {
            group,
            members: (0..count).collect(),
            next: count,
            rng: StdRng::seed_from_u64(1),
        })
    }

    /// Runs one epoch, until its last packet is sent.
    pub fn run(&self, group: &GroupName, changes: Changes) -> Result<()> {
        self.engine.change(group.clone(), changes).wait()?;
        self.drain()
    }

    /// Times the epochs that `next` makes, for about `budget`. The time of `next` is not counted.
    pub fn time(
        &self,
        churn: &mut Churn,
        budget: Duration,
        mut next: impl FnMut(&mut Churn) -> Changes,
    ) -> Result<EpochCost> {
        let warm_up = next(churn);
        self.run(&churn.group.name, warm_up)?;
        let (sent_before, seconds_before) = (self.engine.status().wait()?.sent, self.seconds());
        let (started, before, mut epochs) = (Instant::now(), processor_time(), 0.0);
        let mut making = Duration::ZERO;
        while epochs < 3.0 || started.elapsed() < budget {
            let began = thread_time();
            let changes = next(churn);
            making += thread_time() - began;
            self.run(&churn.group.name, changes)?;
            epochs += 1.0;
        }
        let processor = (processor_time() - before).saturating_sub(making);
        let sent = self.engine.status().wait()?.sent;
        let mut stage_ms = self.seconds();
        for (name, sum) in &mut stage_ms {
            *sum = (*sum - seconds_before[name]) * 1e3 / epochs;
        }
        stage_ms.remove("wait");
        let each = |after: u64, before: u64| (after - before) as f64 / epochs;
        Ok(EpochCost {
            scheme: churn.group.scheme.name(),
            members: 1 << churn.height(),
            shards: self.settings.shards,
            pinned: self.settings.pin_cores,
            changes: each(sent.changes, sent_before.changes),
            wraps: each(sent.wraps, sent_before.wraps),
            packets: each(sent.packets, sent_before.packets),
            bytes: each(sent.bytes, sent_before.bytes),
            processor_ms: processor.as_secs_f64() * 1e3 / epochs,
            elapsed_ms: stage_ms
                .remove("rekeyd_request_to_wire_seconds")
                .ok_or("no latency metric")?,
            build_ms: stage_ms
                .remove("rekeyd_build_seconds")
                .ok_or("no build metric")?,
            stage_ms,
        })
    }

    fn drain(&self) -> Result<()> {
        // Asking takes processor time, which would count as the epoch's.
        while self.engine.status().wait()?.unsent_epochs > 0 {
            std::thread::sleep(Duration::from_millis(3));
        }
        Ok(())
    }

    /// The sum of each of the engine's histograms, by its stage or else its name.
    fn seconds(&self) -> BTreeMap<String, f64> {
        let families = self.registry.gather();
        let histograms = families
            .iter()
            .filter(|family| family.get_field_type() == prometheus::proto::MetricType::HISTOGRAM);
        let sums = histograms.flat_map(|family| {
            family.get_metric().iter().map(|metric| {
                let name = metric
                    .get_label()
                    .first()
                    .map_or(family.name(), |label| label.value());
                (name.to_owned(), metric.get_histogram().get_sample_sum())
            })
        });
        sums.collect()
    }
}

impl Churn {
    pub fn height(&self) -> u8 {
        self.members.len().next_power_of_two().ilog2() as u8
    }

    /// Evicts `changes / 2` different members, and adds as many new ones.
    pub fn replace(&mut self, changes: usize) -> Changes {
        let mut made = Changes::default();
        for at in rand::seq::index::sample(&mut self.rng, self.members.len(), changes / 2) {
            let leaver = std::mem::replace(&mut self.members[at], self.next);
            made.evict(&member_name(leaver))
                .and(made.add(&member_name(self.next)))
                .expect(VALID);
            self.next += 1;
        }
        made
    }

    /// Evicts `count` members, and returns that call and the one that adds them again.
    pub fn remove(&mut self, count: usize) -> [Changes; 2] {
        let [mut evict, mut add] = [Changes::default(), Changes::default()];
        for at in rand::seq::index::sample(&mut self.rng, self.members.len(), count) {
            let name = member_name(self.members[at]);
            evict.evict(&name).and(add.add(&name)).expect(VALID);
        }
        [evict, add]
    }

    /// A random pause, so that calls do not fall into step with another group's epochs.
    pub fn pause(&mut self) {
        std::thread::sleep(Duration::from_micros(self.rng.random_range(2_000..10_000)));
    }
}

impl EpochCost {
    pub fn processor_ns_per_wrap(&self) -> f64 {
        self.processor_ms * 1e6 / self.wraps
    }
}

const VALID: &str = "a letter and digits are a name";

fn member_name(number: u32) -> String {
    format!("m{number}")
}

/// What all threads of this process have used.
pub fn processor_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

/// What the calling thread has used.
pub fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
