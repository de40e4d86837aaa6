//! The load: who joins and leaves each group, and when.

mod crowd;
pub mod schedule;

use crowd::{Crowd, Stays};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rekey_engine::Changes;
use schedule::Wave;

use crate::cli::Pattern;
use crate::plan::{CALL_NAMES, Plan};
use crate::probes::Probes;

/// Makes the calls for one group, but for those that concern its probes.
pub struct Population {
    crowd: Crowd,
    /// The size that the churn holds the crowd at.
    goal: usize,
}

impl Population {
    /// One for each group, and still empty.
    pub fn for_groups(plan: &Plan, probes: &Probes) -> Vec<Self> {
        let stays = if plan.flags.pattern == Pattern::HeavyTail {
            Stays::HeavyTailed
        } else {
            Stays::Memoryless
        };
        let mut seeds = SmallRng::seed_from_u64(plan.flags.seed);
        let population = |group| {
            let goal = plan.group_size(group) as usize - probes.names_in(group).len();
            // The spare room is for an odd call, which would otherwise double the allocation.
            Self {
                crowd: Crowd::new(goal + 2, stays, seeds.random()),
                goal,
            }
        };
        (0..plan.flags.groups as usize).map(population).collect()
    }

    /// The calls that fill the group. Joiners take slots in order, so the probes, which come at
    /// even distances, end up spread over the tree.
    pub fn fill(&mut self, probes: Vec<String>) -> impl Iterator<Item = Changes> {
        let (goal, halves) = (self.goal, 2 * probes.len());
        let place = move |(nth, name)| (goal * (2 * nth + 1) / halves, name);
        let mut probes = probes.into_iter().enumerate().map(place).peekable();
        std::iter::from_fn(move || {
            let mut changes = Changes::default();
            let end = goal.min(self.crowd.members() + CALL_NAMES as usize);
            while let Some((place, name)) = probes.next_if(|(place, _)| *place <= end) {
                self.crowd.add(place - self.crowd.members(), &mut changes);
                changes.add(&name).expect("probes have valid names");
            }
            self.crowd.add(end - self.crowd.members(), &mut changes);
            (!changes.is_empty()).then_some(changes)
        })
    }

    /// The most changes that one call can make without the crowd outgrowing its size.
    pub fn room(&self) -> u64 {
        (2 * self.goal as u64).clamp(2, CALL_NAMES.into())
    }

    /// Appends `count` changes that keep the size. Leavers come first, so joiners get their slots.
    /// Returns the number of joiners.
    pub fn churn(&mut self, count: usize, changes: &mut Changes) -> usize {
        let members = self.crowd.members();
        let leaves = (count + members)
            .saturating_sub(self.goal)
            .div_ceil(2)
            .min(members)
            .min(count);
        self.crowd.evict(leaves, changes);
        self.crowd.add(count - leaves, changes);
        count - leaves
    }

    /// Keeps the joiners of the call just made from leaving before [`Self::answered`].
    pub fn spare_joiners(&mut self, count: usize) -> Vec<u32> {
        self.crowd.spare_newest(count)
    }

    pub fn answered(&mut self, joiners: &[u32]) {
        self.crowd.release(joiners);
    }

    pub fn members(&self) -> u64 {
        self.crowd.members() as u64
    }

    pub fn surge(&mut self, wave: Wave) -> Changes {
        let (mut changes, count) = (Changes::default(), wave.count as usize);
        if wave.joins {
            self.crowd.add(count, &mut changes);
            self.goal += count;
        } else {
            self.crowd.evict(count, &mut changes);
            self.goal = self.goal.saturating_sub(count);
        }
        changes
    }
}
