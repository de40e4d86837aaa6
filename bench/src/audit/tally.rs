//! Audits many traces, and counts those that leak.

use std::sync::Mutex;
use std::thread;

use rekey_keytree::Scheme;
use rekey_keytree::audit::Coalition;

use super::exhaustive::Bounds;
use super::{Case, random};
use crate::Failure;

#[derive(Default)]
pub struct Tally {
    pub traces: u64,
    pub leaky: u64,
    pub shortest: Option<Case>,
}

impl Tally {
    pub fn of_random(scheme: Scheme, seed: u64, traces: u32) -> Result<Self, Failure> {
        let mut tally = Self::default();
        for case in random::cases(seed).take(traces as usize) {
            tally.audit(scheme, case)?;
        }
        Ok(tally)
    }

    /// Uses every core.
    pub fn of_all(scheme: Scheme, bounds: Bounds) -> Result<Self, Failure> {
        let starts = Mutex::new(bounds.starts());
        let next_start = || starts.lock().ok()?.next();
        let work = || {
            let mut tally = Self::default();
            while let Some(start) = next_start() {
                bounds.visit_from(start, &mut |case| tally.audit(scheme, case))?;
            }
            Ok(tally)
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| {
            let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            let mut sum = Self::default();
            for thread in threads {
                let part: Result<Self, Failure> = thread.join().expect("an audit does not panic");
                sum.add(part?);
            }
            Ok(sum)
        })
    }

    fn audit(&mut self, scheme: Scheme, case: Case) -> Result<(), Failure> {
        let leaks = !case
            .audit(scheme)?
            .leaked_epochs(Coalition::Outsiders)
            .is_empty();
        self.add(Self {
            traces: 1,
            leaky: leaks.into(),
            shortest: leaks.then_some(case),
        });
        Ok(())
    }

    /// The shortest is the same in whatever order the parts are added.
    fn add(&mut self, part: Self) {
        self.traces += part.traces;
        self.leaky += part.leaky;
        let cases = self.shortest.take().into_iter().chain(part.shortest);
        self.shortest = cases.min_by(|a, b| (a.text.len(), a).cmp(&(b.text.len(), b)));
    }
}
