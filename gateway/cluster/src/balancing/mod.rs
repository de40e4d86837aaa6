//! Decides what this gateway should do about each group, and has a bounded number of those steps
//! under way, never two for one group.

mod step;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rekey_wire::GroupId;
use tokio::task::JoinSet;

use crate::balancing::step::{Step, UnownedGroup};
use crate::lock::locked;
use crate::metrics::GATEWAY_STATES;
use crate::node::Node;
use crate::node::directory::Directory;
use crate::node::ownership::Stage;
use crate::node::placement::Ranking;
use crate::storage::layout::Phase;

/// Commits do not wake the balancer, so this is how often a standby follows.
const TICK: Duration = Duration::from_millis(100);
/// After a survey it rests this many times as long, which bounds its share of a core.
const REST_PER_SURVEY: u32 = 10;
/// Changes of owner, and steps of standbys. They are counted apart so that a failover never waits
/// for a standby's reading.
const AT_ONCE: [usize; 2] = [32, 4];

struct Balancer {
    node: Arc<Node>,
    /// Only of groups that there is something to remember about.
    unowned: HashMap<GroupId, UnownedGroup>,
    /// With the epoch of the standby that the step has taken along.
    busy: HashMap<GroupId, Option<u64>>,
    waiting: [VecDeque<GroupId>; 2],
    steps: [JoinSet<(GroupId, UnownedGroup)>; 2],
    announcement: JoinSet<()>,
    rankings: Rankings,
}

struct Rankings {
    serving: Ranking,
    takers: Ranking,
    /// The serving gateways, and this one if it is to become one.
    standbys: Ranking,
}

pub async fn run(node: Arc<Node>) {
    let mut changed = node.changed.subscribe();
    let rankings = Rankings::of(&node, &locked(&node.directory));
    let (unowned, busy, waiting, steps, announcement) = Default::default();
    let mut balancer = Balancer {
        node,
        unowned,
        busy,
        waiting,
        steps,
        announcement,
        rankings,
    };
    let (mut due, mut rested) = (Instant::now(), Instant::now());
    loop {
        let [urgent, following] = &mut balancer.steps;
        let done = tokio::select! {
            Some(done) = urgent.join_next() => Some(done),
            Some(done) = following.join_next() => Some(done),
            _ = changed.changed(), if due > rested => {
                due = rested;
                continue;
            }
            () = tokio::time::sleep_until(due.into()) => None,
        };
        match done {
            Some(Ok((id, group))) => {
                balancer.busy.remove(&id);
                balancer.unowned.insert(id, group);
            }
            // What that step had got to is unknown. The store has all that was acknowledged.
            Some(Err(cause)) if cause.is_panic() => std::process::abort(),
            Some(Err(_)) => return,
            None => {
                let began = Instant::now();
                balancer.survey();
                rested = Instant::now() + began.elapsed() * REST_PER_SURVEY;
                due = rested + TICK;
            }
        }
        balancer.start_steps();
    }
}

impl Rankings {
    fn of(node: &Node, directory: &Directory) -> Self {
        let serving = directory.serving();
        let others = serving.names().filter(|&name| name != node.name);
        let willing =
            !node.leaving.load(Ordering::Relaxed) && !directory.drained.contains(&node.name);
        let standbys = Ranking::of(others.chain(willing.then_some(node.name.as_str())));
        Self {
            serving,
            takers: directory.takers(),
            standbys,
        }
    }
}

impl Balancer {
    fn survey(&mut self) {
        let node = self.node.clone();
        let directory = locked(&node.directory);
        self.rankings = Rankings::of(&node, &directory);
        let mut ids: HashSet<GroupId> = directory
            .names
            .keys()
            .chain(directory.owners.keys())
            .copied()
            .collect();
        ids.extend(node.owned.all().iter().map(|ownership| ownership.id));
        self.unowned
            .retain(|id, group| ids.contains(id) && !group.is_blank());

        let mut due: [Vec<_>; 2] = Default::default();
        let mut cold = false;
        for id in ids {
            let group = self.unowned.get(&id);
            cold |= self.stands_by(&directory, id)
                && self.standby_epoch(id).is_none()
                && !group.is_some_and(|group| group.failing);
            if let Some(next) = self.next_step(&directory, id) {
                due[usize::from(next.can_wait())]
                    .push((group.map_or(0, UnownedGroup::revision), id));
            }
        }
        self.waiting = due.map(|mut due| {
            // Those furthest behind go first, so that none starves.
            due.sort_unstable();
            due.into_iter().map(|(_, id)| id).collect()
        });
        self.announce(&directory, cold);
        self.measure(&directory);
    }

    fn start_steps(&mut self) {
        for (kind, most) in AT_ONCE.into_iter().enumerate() {
            while self.steps[kind].len() < most
                && let Some(id) = self.waiting[kind].pop_front()
            {
                let next = self.next_step(&locked(&self.node.directory), id);
                if let Some(next) = next {
                    let (node, group) = (
                        self.node.clone(),
                        self.unowned.remove(&id).unwrap_or_default(),
                    );
                    self.busy.insert(id, group.epoch());
                    self.steps[kind].spawn(async move { (id, next.make(&node, id, group).await) });
                }
            }
        }
    }

    fn next_step(&self, directory: &Directory, id: GroupId) -> Option<Step> {
        let (node, owner, group) = (&self.node, directory.owners.get(&id), self.unowned.get(&id));
        if self.busy.contains_key(&id) {
            return None;
        }
        if let Some(ownership) = node.owned.get(id) {
            let claimed_at = ownership.claimed_at();
            if (1..=directory.revision).contains(&claimed_at)
                && owner.is_none_or(|owner| owner.claimed_at != claimed_at)
            {
                ownership.reach(Stage::Lost);
            }
            let belongs_elsewhere = self
                .rankings
                .serving
                .first(id)
                .is_some_and(|first| first != node.name);
            return match ownership.stage() {
                Stage::Opening => None,
                Stage::Serving if !belongs_elsewhere || node.owned.lease().is_err() => None,
                _ => Some(Step::Release(ownership)),
            };
        }
        let lease = node.owned.lease().ok()?;
        if group
            .and_then(|group| group.not_before)
            .is_some_and(|time| Instant::now() < time)
        {
            return None;
        }
        let stands_by = self.stands_by(directory, id);
        match owner {
            None if self.rankings.takers.first(id) == Some(&node.name) => {
                Some(Step::Take(directory.names.get(&id)?.clone()))
            }
            Some(owner) if owner.lease == lease => Some(Step::FreeKey(owner.claimed_at)),
            Some(owner)
                if stands_by && group.map_or(0, UnownedGroup::revision) < owner.written_at =>
            {
                Some(Step::Follow)
            }
            Some(_) if !stands_by && group.and_then(UnownedGroup::epoch).is_some() => {
                Some(Step::Forget)
            }
            _ => None,
        }
    }

    /// Whether this gateway is the next that the group would go to.
    fn stands_by(&self, directory: &Directory, id: GroupId) -> bool {
        let owner = directory
            .owners
            .get(&id)
            .filter(|_| directory.names.contains_key(&id));
        owner.is_some_and(|owner| {
            self.rankings.standbys.first_but(id, &owner.hold.holder) == Some(&self.node.name)
        })
    }

    fn standby_epoch(&self, id: GroupId) -> Option<u64> {
        self.busy
            .get(&id)
            .copied()
            .unwrap_or_else(|| self.unowned.get(&id)?.epoch())
    }

    /// A gateway asks for groups only once it has read them, so that they come to it warm.
    fn announce(&mut self, directory: &Directory, cold: bool) {
        let node = self.node.clone();
        while self.announcement.try_join_next().is_some() {}
        let live = directory
            .live
            .get(&node.name)
            .filter(|live| node.owned.lease() == Ok(live.lease));
        let Some(live) = live.filter(|_| self.announcement.is_empty()) else {
            return;
        };
        let phase = if node.leaving.load(Ordering::Relaxed) {
            Phase::Leaving
        } else if directory.drained.contains(&node.name)
            || (cold && live.presence.phase != Phase::Serving)
        {
            Phase::Joining
        } else {
            Phase::Serving
        };
        let addresses = locked(&node.addresses).clone();
        if phase != live.presence.phase || directory.known.get(&node.name) != Some(&addresses) {
            let ops = vec![node.presence(phase, live.lease), node.known(addresses)];
            self.announcement
                .spawn(async move { drop(node.control.txn(Vec::new(), ops).await) });
        }
    }

    fn measure(&self, directory: &Directory) {
        let (node, metrics) = (&self.node, &self.node.storage.metrics);
        for state in GATEWAY_STATES {
            let count = directory
                .known
                .keys()
                .filter(|name| directory.state(name) == state)
                .count();
            metrics
                .gateways
                .with_label_values(&[state])
                .set(count as i64);
        }
        let lag = |id: &GroupId| {
            Some(
                directory
                    .owners
                    .get(id)?
                    .hold
                    .epoch
                    .saturating_sub(self.standby_epoch(*id)?),
            )
        };
        let lags = self.unowned.keys().chain(self.busy.keys()).filter_map(lag);
        metrics.standby_groups.set(lags.clone().count() as i64);
        metrics.standby_lag.set(lags.max().unwrap_or(0) as i64);
        metrics.groups.set(directory.names.len() as i64);
        metrics.unowned_groups.set(directory.unowned() as i64);
        metrics.owned_groups.set(
            node.owned
                .all()
                .iter()
                .filter(|ownership| ownership.stage() == Stage::Serving)
                .count() as i64,
        );
        metrics.lease_valid.set(node.owned.lease().is_ok().into());
    }
}
