//! What a group's settings say about enrolments.

use std::time::Duration;

use super::GroupSettings;

/// A group's options that bear on enrolments.
#[derive(Clone, Copy, Default)]
pub(crate) struct Policy {
    /// How long an individual key lasts, in a forward-secret group.
    pub period: Option<Duration>,
    pub evicts_expired: bool,
}

impl Policy {
    pub fn of(settings: &GroupSettings) -> Self {
        Self {
            period: settings.forward_secrecy.filter(|period| !period.is_zero()),
            evicts_expired: settings.evict_expired == Some(true),
        }
    }

    /// Whether an enrolment may need an epoch.
    pub fn is_strict(&self) -> bool {
        self.period.is_some() || self.evicts_expired
    }
}
