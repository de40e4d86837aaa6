//! Latency, counted for every change from the time that it was due.

use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;

const MAX_SLICES: u64 = 1024;
const DAY_MICROS: u64 = 86_400_000_000;

/// When the changes of one call were due: at even distances, from the first to the last.
#[derive(Clone, Copy, Debug)]
pub struct Dues {
    pub first: Instant,
    pub last: Instant,
    pub count: u64,
}

/// Microseconds, to three digits.
#[derive(Clone, Debug)]
pub struct Latency(Histogram<u64>);

/// Milliseconds; all 0 if nothing was measured.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Default for Latency {
    fn default() -> Self {
        Self(Histogram::new_with_max(DAY_MICROS, 3).expect("the bounds are valid"))
    }
}

impl Latency {
    /// Changes whose latencies are within 1% of each other are recorded together, as the longest.
    pub fn record(&mut self, Dues { first, last, count }: Dues, done: Instant) {
        let longest = done.saturating_duration_since(first).as_micros() as u64;
        let span = (last - first).as_micros() as u64;
        let slices = (span * 100 / longest.max(1) + 1).min(MAX_SLICES).min(count);
        let step = span as f64 / count.saturating_sub(1).max(1) as f64;
        for slice in 0..slices {
            let [from, to] = [slice, slice + 1].map(|edge| count * edge / slices);
            self.0.saturating_record_n(
                longest.saturating_sub((step * from as f64) as u64),
                to - from,
            );
        }
    }

    pub fn samples(&self) -> u64 {
        self.0.len()
    }

    pub fn milliseconds_at(&self, quantile: f64) -> f64 {
        if self.0.is_empty() {
            return 0.0;
        }
        self.0.value_at_quantile(quantile) as f64 / 1000.0
    }

    pub fn percentiles(&self) -> Percentiles {
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| self.milliseconds_at(quantile));
        Percentiles {
            p50,
            p99,
            p999,
            max,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_stall_counts_against_every_change_that_fell_due_in_it() {
        let (first, mut latency) = (Instant::now(), Latency::default());
        let last = first + Duration::from_secs(1);
        latency.record(
            Dues {
                first,
                last,
                count: 100_001,
            },
            last + Duration::from_millis(100),
        );
        let Percentiles { p50, p99, max, .. } = latency.percentiles();
        assert_eq!(latency.samples(), 100_001);
        for (found, exact) in [(p50, 600.0), (p99, 1090.0), (max, 1100.0)] {
            assert!(
                (exact..exact + 12.0).contains(&found),
                "{found} for {exact}"
            );
        }
    }
}
