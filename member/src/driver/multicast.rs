//! Says when a member falls back to a slower way of getting keys, and tries to get multicast back.

use std::time::Instant;

use super::Driver;
use crate::enrolment::Enrolled;
use crate::listener::{REJOIN_INTERVAL, Subscription};
use crate::machine::Fallbacks;
use crate::state::State;

impl Driver {
    /// Gives the time for the next call.
    pub(super) fn tend_multicast(&mut self, has_asked: bool, now: Instant) -> Instant {
        let fallbacks = self.machine.fallbacks();
        // A switch may have forgotten the head's address, or only the lane's.
        let suspect = self.machine.is_quiet(now) || fallbacks.epochs_lost;
        if has_asked && suspect && self.rejoin_from <= now {
            self.rejoin_from = now + REJOIN_INTERVAL;
            let mut subscription = self.listener.subscription().clone();
            if self.follows_route
                && fallbacks.multicast_silent
                && let Some(interface) = self.catch_ups.routed_interface()
            {
                subscription.interface = interface;
            }
            let mut state = self.shared.lock();
            state.interface.clone_from(&subscription.interface);
            state.rejoins += 1;
            drop(state);
            self.listener.subscribe(subscription);
            self.listener.rejoin();
        }
        self.listener.rejoin_with_others(fallbacks.multicast_silent);
        self.listener.tend(now)
    }

    /// New sources take new sockets, which only the task may open.
    pub(super) fn follow_sources(&mut self) {
        if let Some(sources) = self.new_sources.take() {
            let subscription = self.listener.subscription().clone();
            self.listener.subscribe(Subscription {
                sources,
                ..subscription
            });
        }
    }

    pub(super) fn report_fallbacks(&self, state: &mut State) {
        let now = self.machine.fallbacks();
        let before = std::mem::replace(&mut state.fallbacks, now);
        let change = |of: fn(Fallbacks) -> bool| (of(now) != of(before)).then(|| of(now));
        let Subscription {
            interface,
            addresses,
            ..
        } = self.listener.subscription();
        match change(|fallbacks| fallbacks.multicast_silent) {
            Some(true) => tracing::warn!(
                "multicast to {} does not arrive on {interface:?}; keeping up by unicast",
                addresses[0]
            ),
            Some(false) => tracing::info!("multicast arrives again"),
            None => {}
        }
        match change(|fallbacks| fallbacks.epochs_lost) {
            Some(true) => tracing::warn!(
                "epochs keep getting lost on the way to {interface:?}; catching up by unicast. \
                 Is the gateway's multicast.mtu above the path's, or {} blocked?",
                addresses[1]
            ),
            Some(false) => tracing::info!("epochs arrive whole again"),
            None => {}
        }
        match change(|fallbacks| fallbacks.catch_ups_unanswered) {
            Some(true) => tracing::warn!(
                "catch-ups get no answer; keeping up over TLS. Is UDP to the gateway blocked?"
            ),
            Some(false) => tracing::info!("keys come without TLS again"),
            None => {}
        }
    }
}

/// The head's address, then the lane's.
pub(super) fn subscription(enrolled: &Enrolled) -> Subscription {
    Subscription {
        interface: enrolled.interface.clone(),
        addresses: vec![enrolled.welcome.head_address, enrolled.welcome.lane_address],
        sources: enrolled.welcome.extras.sources.clone(),
    }
}
