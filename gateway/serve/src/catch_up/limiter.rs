//! Rate limits, overall and for each source address, in a fixed amount of memory.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

/// Sources share a bucket only by chance, and cannot choose with whom.
const BUCKETS: usize = 1 << 16;
/// A source that has been quiet may send this much of its rate at once.
const BURST: Duration = Duration::from_secs(1);

/// How many catch-up requests are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatchUpLimits {
    pub per_second: u32,
    /// From one IP address, which thousands of members may share.
    pub per_source_per_second: u32,
}

impl Default for CatchUpLimits {
    fn default() -> Self {
        Self {
            per_second: 20_000,
            per_source_per_second: 5_000,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Over {
    Source,
    All,
}

/// A bucket is the time, in nanoseconds, up to which its allowance has been spent.
pub struct Limiter {
    pub limits: CatchUpLimits,
    all: u64,
    sources: Vec<u64>,
    hasher: RandomState,
}

impl Limiter {
    pub fn new(limits: CatchUpLimits) -> Self {
        Self {
            limits,
            all: 0,
            sources: vec![0; BUCKETS],
            hasher: RandomState::new(),
        }
    }

    /// `now` counts from any fixed moment. A request that is refused spends nothing, so a source
    /// that is over its own limit takes nothing from the others.
    pub fn admit(&mut self, source: IpAddr, now: Duration) -> Result<(), Over> {
        let bucket = &mut self.sources[self.hasher.hash_one(source) as usize % BUCKETS];
        let own = spend(*bucket, self.limits.per_source_per_second, now).ok_or(Over::Source)?;
        self.all = spend(self.all, self.limits.per_second, now).ok_or(Over::All)?;
        *bucket = own;
        Ok(())
    }
}

fn spend(bucket: u64, per_second: u32, now: Duration) -> Option<u64> {
    let spent =
        bucket.max(now.as_nanos() as u64) + 1_000_000_000u64.checked_div(per_second.into())?;
    (u128::from(spent) <= (now + BURST).as_nanos()).then_some(spent)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(
        limiter: &mut Limiter,
        hosts: std::ops::Range<u8>,
        each: usize,
        now_ms: u64,
    ) -> usize {
        let requests =
            hosts.flat_map(|host| std::iter::repeat_n(IpAddr::from([127, 0, 0, host]), each));
        requests
            .filter(|&source| limiter.admit(source, Duration::from_millis(now_ms)).is_ok())
            .count()
    }

    #[test]
    fn a_flood_from_one_source_leaves_the_rest_of_the_allowance_to_others() {
        let mut limiter = Limiter::new(CatchUpLimits {
            per_second: 100,
            per_source_per_second: 10,
        });
        assert_eq!(admitted(&mut limiter, 0..1, 10_000, 0), 10);
        assert_eq!(admitted(&mut limiter, 1..200, 1, 0), 90);
        assert_eq!(admitted(&mut limiter, 1..200, 10, 500), 50);
        assert_eq!(admitted(&mut limiter, 0..1, 10_000, 60_000), 10);
    }
}
