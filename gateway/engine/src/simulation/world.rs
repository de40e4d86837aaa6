//! One run: a stretch of random calls and faults, then calm until everyone is in step.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rekey_crypto::Secret;
use rekey_keytree::Geometry;
use rekey_wire::{GroupId, Layout, Signer, Timing};

use super::disk::Disk;
use super::gateway::Gateway;
use super::history::History;
use super::members::{Flight, Member};
use super::operator::Heard;
use super::promises::Promises;
use super::{Checked, Flaw, Rule, Tally};
use crate::job::SharedResources;
use crate::metrics::Metrics;
use crate::state::{Replay, all_groups, reissue};
use crate::{Pace, Settings};

/// Each tick is about a millisecond.
const STORM_TICKS: usize = 1500;
const MAX_CALM: Duration = Duration::from_secs(120);
/// Seconds since 1970.
const BEGINNING: Duration = Duration::from_secs(1_800_000_000);

pub struct World {
    pub random: StdRng,
    pub now: Duration,
    pub tally: Tally,
    /// How many names the operator uses in a group.
    pub population: usize,
    pub pace: Pace,
    pub resources: Arc<SharedResources>,
    flaw: Option<Flaw>,
    unit_height: u8,
    began: Instant,

    pub gateway: Option<Gateway>,
    pub disk: Disk,
    pub store_fails_until: Duration,
    backup: Option<(Disk, Promises)>,

    pub members: Vec<Member>,
    /// By arrival, then by the order of sending.
    pub flights: BTreeMap<(Duration, u64), Flight>,
    pub loss: f64,

    pub calls: u64,
    pub answers: (mpsc::Sender<Heard>, mpsc::Receiver<Heard>),
    pub histories: BTreeMap<GroupId, History>,
    pub promises: Promises,
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        // Only large epochs are spread over workers and lanes; only small groups get many snapshots.
        let (population, unit_height) = match seed % 12 {
            11 => (700, 6),
            _ => (random.random_range(12..60), random.random_range(1..4)),
        };
        let ms = Duration::from_millis;
        let timing = Timing {
            activation: ms(10),
            grace: ms(50),
            lifetime: ms(2000),
            heartbeat: ms(100),
        };
        let pace = Pace {
            interval: ms(random.random_range(0..10)),
            batch: random.random_range(1..20),
            member_bits_per_second: (seed % 5 == 4).then_some(2_000_000),
            longest_wait: ms(20),
            timing,
        };
        let signer = Arc::new(Signer::from_seed(&Secret::from_bytes(random.random())));
        let metrics = Metrics::register(&Default::default()).expect("an empty registry");
        let mut resources = SharedResources::new(&Settings::default(), signer, metrics)
            .expect("the default settings");
        resources.layout = Layout::new(Layout::MIN_MTU, false, 0.2).expect("a valid layout");
        Self {
            random,
            now: BEGINNING,
            tally: Tally::default(),
            population,
            pace,
            resources: Arc::new(resources),
            flaw,
            unit_height,
            began: Instant::now(),
            gateway: None,
            disk: Disk::default(),
            store_fails_until: Duration::ZERO,
            backup: None,
            members: Vec::new(),
            flights: BTreeMap::new(),
            loss: 0.0,
            calls: 0,
            answers: mpsc::channel(),
            histories: BTreeMap::new(),
            promises: Promises::default(),
        }
    }

    pub fn run(mut self) -> Checked<Tally> {
        for _ in 0..STORM_TICKS {
            self.disturb()?;
            self.tick(Duration::from_millis(1))?;
        }
        self.calm()?;
        for history in self.histories.values() {
            history.check_coalitions(&mut self.random, &mut self.tally)?;
        }
        Ok(self.tally)
    }

    pub fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    /// Whether writes fail, or have just done so.
    pub fn store_is_troubled(&self) -> bool {
        self.now < self.store_fails_until + Duration::from_millis(30)
    }

    pub fn geometry(&self, stripes: u16) -> Geometry {
        Geometry::new(self.unit_height, stripes).expect("a valid geometry")
    }

    /// The time as members take it.
    pub fn instant(&self) -> Instant {
        self.began + (self.now - BEGINNING)
    }

    /// A fault or a call comes between any two steps, since a tick may hold just one.
    fn tick(&mut self, length: Duration) -> Checked {
        self.now += length;
        self.coordinate(|coordinator, now| coordinator.on_time(now))?;
        for _ in 0..self.random.random_range(1..16) {
            self.step_gateway()?;
        }
        self.step_members()
    }

    fn disturb(&mut self) -> Checked {
        if self.gateway.is_none() {
            return if self.random.random_ratio(1, 5) {
                self.start_gateway()
            } else {
                Ok(())
            };
        }
        let ms = Duration::from_millis;
        let member =
            (!self.members.is_empty()).then(|| self.random.random_range(0..self.members.len()));
        // What a failed write leaves behind matters most if the gateway dies soon after.
        let crashes = if self.store_is_troubled() { 20 } else { 4 };
        match (self.random.random_range(0..1000), member) {
            (0..150, _) => return self.operate(),
            (150..220, Some(member)) => return self.prompt(member, false),
            (220..225, Some(member)) => return self.prompt(member, true),
            (225..240, Some(member)) => return self.forge(member),
            (240..250, _) => {
                self.store_fails_until = self.now + ms(self.random.random_range(1..40))
            }
            (250..255, _) => {
                self.loss = *[0.0, 0.0, 0.05, 0.2, 0.6, 1.0]
                    .choose(&mut self.random)
                    .expect("six")
            }
            (255..258, _) => self.now += ms(self.random.random_range(0..1200)),
            (258..261, _) => self.backup = Some((self.disk.clone(), self.promises.clone())),
            (261, _) => return self.restore(),
            (262, _) => return self.stop(),
            (roll, _) if roll >= 1000 - crashes => self.crash(),
            _ => {}
        }
        Ok(())
    }

    fn crash(&mut self) {
        let within_snapshot = self
            .gateway
            .take()
            .is_some_and(|gateway| gateway.is_within_snapshot());
        self.tally.count(if within_snapshot {
            "crash within a snapshot"
        } else {
            "crash"
        });
    }

    fn stop(&mut self) -> Checked {
        self.coordinate(|coordinator, now| coordinator.stop(now))?;
        let deadline = self.now + MAX_CALM;
        while self
            .gateway
            .as_ref()
            .is_some_and(|gateway| !gateway.coordinator.has_stopped())
        {
            Rule::Liveness.check(self.now < deadline, || "the gateway does not stop".into())?;
            self.tick(Duration::from_millis(2))?;
        }
        self.tally.count("clean stop");
        self.gateway = None;
        Ok(())
    }

    /// The same backup may be restored more than once.
    fn restore(&mut self) -> Checked {
        let Some((backup, promises)) = self.backup.clone() else {
            return Ok(());
        };
        self.crash();
        self.tally.count("restore");
        self.promises = promises;
        let failed = |error| Rule::Durability.broken(error);
        self.disk = Disk::default();
        match self.has(Flaw::PlainRestore) {
            true => self.disk = backup,
            false => drop(
                reissue(
                    &backup,
                    &mut self.disk,
                    self.now,
                    crate::IndividualKeys::Kept,
                    &mut crate::Later::default(),
                )
                .map_err(failed)?,
            ),
        }
        for replica in all_groups(&self.disk, Replay::OFFLINE).map_err(failed)? {
            let group = replica.and_then(|replica| replica.open()).map_err(failed)?;
            let history = self
                .histories
                .get_mut(&group.definition.id)
                .expect("a known group");
            history.restore(group)?;
            self.promises.check(history)?;
        }
        Ok(())
    }

    fn calm(&mut self) -> Checked {
        (self.loss, self.store_fails_until) = (0.0, Duration::ZERO);
        if self.gateway.is_none() {
            self.start_gateway()?;
        }
        let deadline = self.now + MAX_CALM;
        while !self.gateway.as_ref().is_some_and(Gateway::is_idle)
            || self.stragglers().next().is_some()
        {
            Rule::Liveness.check(self.now < deadline, || {
                format!(
                    "members {:?} are not in step",
                    self.stragglers().collect::<Vec<_>>()
                )
            })?;
            for member in self.stragglers().collect::<Vec<_>>() {
                self.prompt(member, false)?;
            }
            self.tick(Duration::from_millis(10))?;
        }
        Ok(())
    }

    /// Those whose name is in their group, and who lack its key.
    fn stragglers(&self) -> impl Iterator<Item = usize> {
        let straggles = |member: &Member| {
            let history = &self.histories[&member.group];
            let key = member
                .enrolled
                .as_ref()
                .and_then(|enrolled| enrolled.machine.key());
            self.promises.existing.contains(&member.group)
                && history.names().any(|name| name == member.who.name.as_str())
                && key.is_none_or(|(epoch, _)| epoch != history.latest())
        };
        (0..self.members.len()).filter(move |&number| straggles(&self.members[number]))
    }
}
