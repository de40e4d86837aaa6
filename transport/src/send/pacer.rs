//! The send-rate cap: a token bucket that reads no clock and never sleeps.
//!
//! The bucket is kept as the time by which everything sent so far is paid for. Bytes are paid for
//! after they go, so a lone packet on a quiet link never waits.

use std::time::Duration;

/// The time's worth of bytes that goes out back to back.
const QUANTUM: Duration = Duration::from_millis(1);
/// The most unused time that is saved up, which makes good a sleep that ran over.
const DEPTH: Duration = Duration::from_millis(2);

pub(crate) struct Pacer {
    bits_per_second: Option<u64>,
    paid_until: Duration,
}

impl Pacer {
    /// The rate, if there is one, must not be 0.
    pub(crate) fn new(bits_per_second: Option<u64>) -> Pacer {
        Pacer {
            bits_per_second,
            paid_until: Duration::ZERO,
        }
    }

    /// How many bytes to send between two calls of [`Pacer::reserve`].
    pub(crate) fn quantum_bytes(&self) -> usize {
        self.bits_per_second.map_or(usize::MAX, |rate| {
            (rate as f64 / 8.0 * QUANTUM.as_secs_f64()) as usize
        })
    }

    /// Takes `bytes` from the bucket, and returns how long to wait before sending them.
    /// `now` is the time since any fixed moment.
    pub(crate) fn reserve(&mut self, now: Duration, bytes: usize) -> Duration {
        let Some(rate) = self.bits_per_second else {
            return Duration::ZERO;
        };
        let start = self.paid_until.max(now.saturating_sub(DEPTH));
        let cost_ns = (bytes as u128 * 8_000_000_000).div_ceil(rate.into());
        self.paid_until = start + Duration::from_nanos(cost_ns as u64);
        start.saturating_sub(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The bytes that an eager sender gets out in `time`, if every sleep runs over by `late`.
    fn bytes_sent(pacer: &mut Pacer, from: Duration, time: Duration, late: Duration) -> usize {
        let (mut now, mut sent) = (from, 0);
        let bytes = pacer.quantum_bytes();
        loop {
            let wait = pacer.reserve(now, bytes);
            if !wait.is_zero() {
                now += wait + late;
            }
            if now > from + time {
                return sent;
            }
            sent += bytes;
        }
    }

    #[test]
    fn rate_is_met_even_if_sleeps_run_over() {
        for rate in [80_000, 8_000_000, 40_000_000_000] {
            for late in [Duration::ZERO, QUANTUM] {
                let sent = bytes_sent(&mut Pacer::new(Some(rate)), SECOND, SECOND, late);
                let share = sent as f64 * 8.0 / rate as f64;
                assert!((0.995..1.005).contains(&share), "{rate}: {share}");
            }
        }
    }

    #[test]
    fn long_silence_buys_only_a_small_burst() {
        let mut pacer = Pacer::new(Some(8_000_000));
        let at_once = bytes_sent(&mut pacer, SECOND * 3600, Duration::ZERO, Duration::ZERO);
        assert_eq!(at_once, 3000);
    }

    #[test]
    fn lone_packet_goes_at_once_and_the_next_pays_for_it() {
        let mut pacer = Pacer::new(Some(12_000));
        assert_eq!(pacer.reserve(SECOND, 1500), Duration::ZERO);
        assert_eq!(pacer.reserve(SECOND, 1500), SECOND - DEPTH);
    }
}
