//! What was sealed when, and whether that kept within the bounds of `docs/members.md`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::faults::Reach;

pub const TIMES: &str = "keys.lifetime = '4s'\nkeys.heartbeat = '200ms'\nkeys.activation = '200ms'";
const LIFETIME: Duration = Duration::from_secs(4);
const HEARTBEAT: Duration = Duration::from_millis(200);
const ACTIVATION: Duration = Duration::from_millis(200);
/// For a busy machine, on which any of the programs may run late.
const SLACK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Record {
    /// Each epoch that the churn made, with the time by which the gateway had.
    pub epochs: BTreeMap<u64, Instant>,
    /// Each sealed datagram's time, sender and epoch, in order.
    pub sealed: Vec<(Instant, IpAddr, u64)>,
    /// From a fault until all had recovered. One at the gateway has no address: it touches all.
    pub troubles: Vec<(Range<Instant>, Option<IpAddr>, Reach)>,
    /// When a sender was stopped.
    pub stops: Vec<(Instant, IpAddr)>,
}

impl Record {
    pub fn epoch(&self) -> u64 {
        self.epochs.last_key_value().map_or(0, |(&epoch, _)| epoch)
    }

    /// Checks and forgets the datagrams so far, and raises `longest` to the times that they show.
    pub fn check(&mut self, longest: &mut BTreeMap<Reach, Duration>) -> usize {
        let sealed = std::mem::take(&mut self.sealed);
        for &(at, sender, epoch) in &sealed {
            let Some((_, &replaced)) = self.epochs.range(epoch + 1..).next() else {
                continue;
            };
            let touches = |(time, host, _): &&(Range<Instant>, Option<IpAddr>, _)| {
                time.start <= at && replaced <= time.end && host.is_none_or(|host| host == sender)
            };
            let reaches = self
                .troubles
                .iter()
                .filter(touches)
                .map(|trouble| trouble.2);
            let reach = reaches.max().unwrap_or(Reach::GetsEveryEpoch);
            let late = at.saturating_duration_since(replaced);
            if late > bound(reach) + SLACK {
                // The signal may have come between sealing one datagram and sending it.
                let in_hand = |&(stop, host): &(Instant, _)| {
                    host == sender && stop < at && stop < replaced + bound(reach) + SLACK
                };
                let stop = self.stops.iter().position(in_hand).unwrap_or_else(|| {
                    panic!(
                        "{sender} sealed under epoch {epoch} {late:?} after the next ({reach:?})"
                    )
                });
                self.stops.remove(stop);
                continue;
            }
            let longest = longest.entry(reach).or_default();
            *longest = late.max(*longest);
        }
        self.stops.clear();
        sealed.len()
    }
}

fn bound(reach: Reach) -> Duration {
    match reach {
        Reach::GetsEveryEpoch => ACTIVATION,
        Reach::CutOff => LIFETIME,
        Reach::FedLate => LIFETIME * 5 / 2 + HEARTBEAT * 7 / 2,
    }
}
