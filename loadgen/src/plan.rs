//! What a run is to do: the flags checked against each other, with the defaults that follow.

use std::time::Duration;

use rekey_transport::Interface;

use crate::cli::{Cli, Pattern, Rate};
use crate::failure::{Failure, usage};
use crate::process;

/// The most names in a call whose size the generator is free to choose.
pub const CALL_NAMES: u32 = 65_536;
/// The least that the embedded gateway takes for a member. A run that needs more memory than there
/// is gets an error instead of the kernel's axe.
const MEMBER_BYTES: u64 = 100;

#[derive(Debug)]
pub struct Plan {
    pub flags: Cli,
    pub rate: Rate,
    pub probes: u32,
    pub duration: Duration,
}

impl Plan {
    pub fn new(flags: Cli) -> Result<Self, Failure> {
        let seconds = if flags.search_p99.is_some() {
            3.0
        } else {
            10.0
        };
        let plan = Self {
            rate: flags.rate.unwrap_or_else(|| default_rate(&flags)),
            probes: flags.probes.unwrap_or(flags.members.min(8)),
            duration: Duration::from_secs_f64(flags.duration.unwrap_or(seconds)),
            flags,
        };
        plan.check_sizes()
            .and_then(|()| plan.check_modes())
            .map_err(usage)?;
        if let Some(name) = &plan.flags.interface {
            Interface::named(name).map_err(usage)?;
        }
        Ok(plan)
    }

    /// The members that a group is filled with, probes included.
    pub fn group_size(&self, group: usize) -> u32 {
        let Cli {
            members, groups, ..
        } = self.flags;
        members / groups + u32::from((group as u32) < members % groups)
    }

    /// The changes in each call of the churn, where that is fixed.
    pub fn batch(&self) -> Option<u32> {
        let flat_out = || ((self.group_size(0) / 8) & !1).clamp(2, CALL_NAMES);
        self.flags.batch.or((self.rate == Rate::Max).then(flat_out))
    }

    pub fn member_bits_per_second(&self) -> Option<u64> {
        self.flags
            .member_mbit
            .map(|mbit| (mbit * 1e6).round() as u64)
    }

    fn check_sizes(&self) -> Result<(), String> {
        let Cli {
            members,
            groups,
            batch,
            pattern,
            ..
        } = self.flags;
        for (flag, count) in [("--groups", groups), ("--probes", self.probes)] {
            if count > members {
                return Err(format!("{flag} {count} is more than --members {members}"));
            }
        }
        if let Some(batch) = batch {
            let size = members / groups;
            if batch > 2 * size {
                return Err(format!(
                    "--batch {batch} is too large: replacing a whole group of {size} is {} changes",
                    2 * size
                ));
            }
            if let Rate::PerSecond(rate) = self.rate
                && f64::from(batch) > rate as f64 * self.duration.as_secs_f64()
            {
                return Err(format!(
                    "--batch {batch} never fills at {rate} changes a second; raise --rate or --duration"
                ));
            }
        }
        let most = u64::from(members) << u32::from(pattern == Pattern::FlashCrowd);
        let needed = most
            * if self.flags.config.is_some() {
                4
            } else {
                MEMBER_BYTES
            };
        match process::memory_limit_bytes() {
            Some(limit) if needed > limit => Err(format!(
                "--members {members} needs over {} MiB of memory, and there are {} MiB",
                needed >> 20,
                limit >> 20
            )),
            _ => Ok(()),
        }
    }

    fn check_modes(&self) -> Result<(), String> {
        let flags = &self.flags;
        let (enrols, searches) = (flags.pattern == Pattern::Enrol, flags.search_p99.is_some());
        let surges = matches!(flags.pattern, Pattern::FlashCrowd | Pattern::MassEviction);
        let conflicts = [
            (
                enrols && flags.config.is_none(),
                "--pattern enrol needs a running gateway: name its config with --config",
            ),
            (
                enrols && self.probes == 0,
                "--pattern enrol uses the probes' credentials, so --probes must be at least 1",
            ),
            (
                enrols && flags.batch.is_some(),
                "--pattern enrol makes no changes, so --batch does not apply",
            ),
            (
                searches && self.rate == Rate::Max,
                "--search-p99 starts from --rate, which must be a number",
            ),
            (
                searches && surges,
                "--search-p99 needs an even load: --pattern steady, heavy-tail or enrol",
            ),
        ];
        match conflicts.into_iter().find(|&(holds, _)| holds) {
            Some((_, conflict)) => Err(conflict.to_owned()),
            None => Ok(()),
        }
    }
}

/// A rate that two cores hold with ease.
fn default_rate(flags: &Cli) -> Rate {
    if flags.pattern == Pattern::Enrol {
        return if flags.search_p99.is_some() {
            Rate::PerSecond(100)
        } else {
            Rate::Max
        };
    }
    // Among many groups nearly every replacement is an epoch of its own, with its own signature.
    let most = if flags.groups > 10 { 4_000 } else { 100_000 };
    let rate = u64::from(flags.members).clamp(100, most);
    Rate::PerSecond(
        flags
            .batch
            .map(u64::from)
            .map_or(rate, |batch| rate.clamp(10 * batch, 100 * batch)),
    )
}
