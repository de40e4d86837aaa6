//! What can happen to the gateway, the network and the member. Times are whole seconds.

use std::ops::Range;

/// Shorter than a key's lifetime, and longer than the silence that a member puts up with.
const SHORT: u32 = 3;
/// Six lifetimes.
const LONG: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Disturbance {
    Gateway(GatewayEvent),
    Multicast(Delivery, u32),
    /// Neither catch-ups nor enrolments get through.
    UnicastLost(u32),
    CatchUpsLost(u32),
    /// Replies to catch-ups and to enrolments take [`SLOW_REPLY`].
    RepliesSlow(u32),
    /// The driver enrols again of its own accord, and the welcome takes this long.
    Resumes(u32),
    /// The process is stopped. Datagrams wait in its sockets.
    Paused(u32),
    /// The host sleeps, and misses what is multicast.
    Suspended(u32),
}

pub const SLOW_REPLY: u32 = SHORT;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum GatewayEvent {
    EvictsAnother,
    EvictsTheMember,
    Rotates,
    SetsLifetime(u32),
    /// A setting that a member has no other reason to ask for.
    ShortensGrace,
    /// It crashes, and starts again after this long.
    Restarts(u32),
    /// From a backup of second 0.
    IsRestored,
    ChangesSigningKey,
    /// A restored copy sends on the same network for this long.
    HasACopy(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Delivery {
    Lost,
    EpochsLost,
    HeartbeatsLost,
    /// The member gets what was sent this long ago, whether it has had it or not.
    Late(u32),
    /// The delay grows by a second in every two.
    HalfSpeed,
    /// All that was ever sent comes again.
    RepeatedNewestFirst,
}

use Delivery::*;
use Disturbance::*;
use GatewayEvent::*;

/// In rising order.
pub const ALL: [Disturbance; 31] = [
    Gateway(EvictsAnother),
    Gateway(EvictsTheMember),
    Gateway(Rotates),
    Gateway(SetsLifetime(4)),
    Gateway(SetsLifetime(8)),
    Gateway(ShortensGrace),
    Gateway(Restarts(0)),
    Gateway(Restarts(2 * SHORT)),
    Gateway(IsRestored),
    Gateway(ChangesSigningKey),
    Gateway(HasACopy(2)),
    Multicast(Lost, 1),
    Multicast(Lost, SHORT),
    Multicast(Lost, LONG),
    Multicast(EpochsLost, LONG),
    Multicast(HeartbeatsLost, LONG),
    Multicast(Late(1), SHORT),
    Multicast(Late(2), LONG),
    Multicast(Late(5), LONG),
    Multicast(Late(16), LONG),
    Multicast(HalfSpeed, LONG),
    Multicast(RepeatedNewestFirst, 1),
    UnicastLost(SHORT),
    UnicastLost(LONG),
    CatchUpsLost(LONG),
    RepliesSlow(4 * SHORT),
    Resumes(0),
    Resumes(SHORT),
    Paused(SHORT),
    Paused(10),
    Suspended(10),
];

/// A disturbance and the second in which it begins.
pub type Timed<T = Disturbance> = (u32, T);

pub fn span((start, disturbance): Timed) -> Range<u32> {
    let length = match disturbance {
        Gateway(Restarts(length) | HasACopy(length)) | Multicast(_, length) => length,
        UnicastLost(length) | CatchUpsLost(length) | RepliesSlow(length) => length,
        Resumes(length) | Paused(length) | Suspended(length) => length,
        Gateway(_) => 0,
    };
    start..start + length
}
