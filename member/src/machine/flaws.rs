//! Takes a fix out, so that the model check can show that it finds the fault. Only tests build this.

use rekey_keytree::Epoch;

use super::Machine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The first heartbeat after an answer becomes the measure of delay, however old it is.
    AnyHeartbeatSetsTheClock,
    /// A welcome of another generation is taken even if the member has since passed its epoch.
    AnyWelcomeStartsOver,
}

impl Machine {
    /// Forgets what the fix relies on. Call it before each input.
    pub fn suffer(&mut self, flaw: Flaw) {
        match flaw {
            Flaw::AnyHeartbeatSetsTheClock => self.liveness.forget_answered_key(),
            Flaw::AnyWelcomeStartsOver => self.enrolling_from.0 = Epoch(u64::MAX),
        }
    }
}
