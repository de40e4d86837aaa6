//! Spaces a group's epochs so that the member on its busiest lane stays within the budget.
//!
//! Each epoch takes as long to pay for as its bytes take at the budget's rate, and the next closes
//! once it is paid. A quiet group saves up one longest wait, so its next few changes go at once.

use crate::Pace;
use crate::clock::Time;

#[derive(Default)]
pub(super) struct Budget {
    paid_at: Time,
}

impl Budget {
    /// Counts an epoch that closed at `closed`. Returns whether even the longest wait is too short
    /// to pay for it; that part is not carried over.
    pub fn spend(&mut self, member_bytes: u64, closed: Time, pace: &Pace) -> bool {
        let Some(bits_per_second) = pace.member_bits_per_second else {
            return false;
        };
        let longest = pace.longest_wait;
        let cost = Time::from_secs_f64(8.0 * member_bytes as f64 / bits_per_second as f64);
        let paid_at = self.paid_at.max(closed.saturating_sub(longest)) + cost;
        self.paid_at = paid_at.min(closed + longest);
        paid_at > self.paid_at
    }

    /// When the epoch after the one of `last_closed` may close. Until that one `is_built`, its size
    /// is not known.
    pub fn allows_at(&self, last_closed: Time, is_built: bool, pace: &Pace) -> Time {
        let latest = last_closed + pace.longest_wait;
        let due = match pace.member_bits_per_second {
            None => Time::ZERO,
            Some(_) if is_built => self.paid_at.min(latest),
            Some(_) => latest,
        };
        due.max(last_closed + pace.interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::from_secs(1000);

    fn pace() -> Pace {
        Pace {
            member_bits_per_second: Some(1_000_000),
            longest_wait: Time::from_millis(250),
            ..Pace::default()
        }
    }

    /// Closes 100 epochs as early as allowed. Returns the time that took, and how many were over.
    fn flood(member_bytes: u64, pace: &Pace) -> (Time, usize) {
        let (mut budget, mut closed, mut over) = (Budget::default(), START, 0);
        for _ in 0..100 {
            over += usize::from(budget.spend(member_bytes, closed, pace));
            closed = budget.allows_at(closed, true, pace);
        }
        (closed - START, over)
    }

    #[test]
    fn epochs_come_at_the_budgets_rate_but_no_later_than_the_longest_wait() {
        let ms = Time::from_millis;
        // 100 ms each, less what was saved up.
        assert_eq!(flood(12_500, &pace()), (ms(10_000 - 250), 0));
        assert_eq!(flood(125_000, &pace()), (ms(25_000), 100));
        assert_eq!(flood(125, &pace()), (ms(1000), 0));
        assert_eq!(flood(125_000, &Pace::default()), (ms(1000), 0));
    }

    #[test]
    fn a_quiet_group_waits_only_for_the_interval() {
        let (mut budget, pace) = (Budget::default(), pace());
        budget.spend(9000, START, &pace);
        assert_eq!(budget.allows_at(START, true, &pace), START + pace.interval);
    }
}
