//! How long a sender may use a key, as `docs/members.md` has it, less the activation delay.

use std::time::Duration;

use super::disturbance::Delivery::*;
use super::disturbance::Disturbance::{self, *};
use super::disturbance::GatewayEvent::*;
use super::disturbance::Timed;
use super::gateway::TIMING;

/// The wait for packets that trail a heartbeat, and then a round trip.
const CATCH_UP: Duration = Duration::from_millis(120);

/// The rows of "How long an evicted member can still read".
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sender {
    HearsMulticast,
    StopsHearingMulticast,
    IsCutOff,
    IsFedLate,
}

/// Any later epoch may be an eviction, so the count starts when a key is `replaced`.
pub fn last_use(script: &[Timed], made: Duration, replaced: Duration) -> Duration {
    let disturbances = script.iter().map(|&(_, disturbance)| disturbance);
    let lifetimes = disturbances
        .clone()
        .filter_map(|disturbance| match disturbance {
            Gateway(SetsLifetime(seconds)) => Some(Duration::from_secs(seconds.into())),
            _ => None,
        });
    let lifetime = lifetimes.fold(TIMING.lifetime, Duration::max);
    let silence = (TIMING.heartbeat * 7 / 2).min(lifetime / 2);
    let can_ask = !disturbances
        .clone()
        .any(|d| matches!(d, Paused(_) | Resumes(1..) | Gateway(Restarts(1..))));
    match disturbances
        .map(row)
        .max()
        .unwrap_or(Sender::HearsMulticast)
    {
        Sender::HearsMulticast => replaced.min(made + lifetime),
        Sender::StopsHearingMulticast if can_ask => replaced
            .saturating_add(silence + CATCH_UP)
            .min(made + lifetime),
        Sender::StopsHearingMulticast | Sender::IsCutOff => made + lifetime,
        Sender::IsFedLate => replaced.saturating_add(lifetime * 5 / 2 + TIMING.heartbeat * 3),
    }
}

fn row(disturbance: Disturbance) -> Sender {
    match disturbance {
        Gateway(
            EvictsAnother | EvictsTheMember | Rotates | SetsLifetime(_) | ShortensGrace
            | Restarts(_),
        )
        | Resumes(_)
        | Paused(_) => Sender::HearsMulticast,
        Gateway(IsRestored | HasACopy(_)) | Multicast(Lost | EpochsLost | HeartbeatsLost, _) => {
            Sender::StopsHearingMulticast
        }
        Gateway(ChangesSigningKey)
        | UnicastLost(_)
        | CatchUpsLost(_)
        | RepliesSlow(_)
        | Suspended(_) => Sender::IsCutOff,
        Multicast(Late(_) | HalfSpeed | RepeatedNewestFirst, _) => Sender::IsFedLate,
    }
}
