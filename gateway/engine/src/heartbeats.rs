//! Heartbeats on their way out, many groups' at a time, and whether they are on time.

use std::time::Duration;

use rekey_store::GATEWAY;
use rekey_wire::{Heartbeat, Notice};

use crate::clock::Time;
use crate::job::SharedResources;
use crate::transmission::{Transmission, copies};

/// A batch is one turn of the sender, so an epoch may have to wait for it.
pub(crate) const BATCH: usize = 64;
/// Lateness is judged over this long, so that one pause of the machine is not reported.
const WINDOW: Duration = Duration::from_secs(5);

/// One group's heartbeat, still to be signed, and what goes with it.
pub(crate) struct DueHeartbeat {
    pub heartbeat: Heartbeat,
    /// The lanes below this number get a keep-alive.
    pub lanes: u16,
    pub notice: Option<Box<Notice>>,
}

pub(crate) fn sign(batch: &[DueHeartbeat], resources: &SharedResources) -> Transmission {
    let (signer, addresses) = (&resources.signer, &resources.addresses);
    let mut all = Transmission::of(GATEWAY, Default::default());
    for due in batch {
        let (group, mut bursts) = (due.heartbeat.group, Vec::new());
        if let Some(notice) = &due.notice {
            bursts.push(copies(addresses.head(group), &notice.sign(signer), 1));
        }
        if due.lanes > 0 {
            // A member would count a second heartbeat with the same time as a replay.
            let keep_alive = Heartbeat {
                time_ms: due.heartbeat.time_ms.saturating_sub(1),
                ..due.heartbeat
            };
            let datagram = keep_alive.sign(signer);
            let lanes = (0..due.lanes).map(|lane| addresses.lane(group, lane));
            bursts.extend(lanes.map(|to| copies(to, &datagram, 1)));
        }
        bursts.push(copies(
            addresses.head(group),
            &due.heartbeat.sign(signer),
            1,
        ));
        all.add_heartbeat(group, bursts);
    }
    all
}

/// The time from a group's last heartbeat to the one that has just left.
#[derive(Clone, Copy)]
pub(crate) struct Gap {
    pub actual: Duration,
    pub wanted: Duration,
}

impl Gap {
    pub fn is_late(self) -> bool {
        self.actual > self.wanted + self.wanted / 10 + Duration::from_millis(50)
    }
}

/// Tells the operator when the gateway cannot keep up with its heartbeats.
#[derive(Default)]
pub(crate) struct Lateness {
    window: Window,
    warning: Option<String>,
}

#[derive(Default)]
struct Window {
    /// By the first heartbeat in it.
    began: Option<Time>,
    sent: u32,
    late: u32,
    late_gaps: Duration,
}

impl Lateness {
    pub fn record(&mut self, gap: Gap, now: Time) {
        let window = &mut self.window;
        window.sent += 1;
        if gap.is_late() {
            window.late += 1;
            window.late_gaps += gap.actual;
        }
        if now >= *window.began.get_or_insert(now) + WINDOW {
            let warning = std::mem::take(window).warning();
            match (&self.warning, &warning) {
                (None, Some(warning)) => tracing::warn!("{warning}"),
                (Some(_), None) => tracing::info!("heartbeats are on time again"),
                _ => {}
            }
            self.warning = warning;
        }
    }

    pub fn warning(&self, now: Time) -> Option<String> {
        // With the groups gone, no heartbeat comes to end the window.
        let is_recent = (self.window.began).is_none_or(|began| now < began + 24 * WINDOW);
        self.warning.clone().filter(|_| is_recent)
    }
}

impl Window {
    fn warning(&self) -> Option<String> {
        (self.late > self.sent / 2).then(|| {
            let gap = (self.late_gaps / self.late).as_secs_f64();
            format!(
                "heartbeats are late: they go out every {gap:.2} s; raise keys.heartbeat (or the groups' own) \
                 to {} s, check multicast.max_mbit_per_second, or spread the groups over more gateways",
                (2.0 * gap).ceil()
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_lateness_is_reported_with_a_cure_and_one_pause_is_not() {
        let (mut lateness, mut now) = (Lateness::default(), Time::from_secs(1000));
        let mut after = |gaps_ms: &[u64]| {
            for actual in gaps_ms.iter().map(|&ms| Duration::from_millis(ms)) {
                now += actual;
                let wanted = Duration::from_secs(1);
                lateness.record(Gap { actual, wanted }, now);
            }
            lateness.warning(now)
        };
        assert_eq!(after(&[1000, 1020, 3000, 1000]), None);
        let warning = after(&[1500; 5]).unwrap();
        assert!(
            warning.contains("every 1.50 s") && warning.contains("to 3 s"),
            "{warning}"
        );
        assert_eq!(after(&[1000; 6]), None);
    }
}
