//! The socket on which a group's sealed datagrams arrive.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use rekey_member::listener::{Listener, REJOIN_INTERVAL, Subscription};
use rekey_member::{Member, Network};
use rekey_transport::clock;
use tokio::time::{Sleep, sleep};

const READS_PER_TURN: usize = 256;
/// How often it looks whether the member has moved.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);
/// A quiet group cannot be told from a switch that has forgotten the address. So the address is
/// joined again after each time without traffic, which doubles from [`REJOIN_INTERVAL`] up to this.
const LONGEST_QUIET: Duration = Duration::from_secs(120);

pub struct Incoming {
    member: Member,
    listener: Listener,
    timer: Pin<Box<Sleep>>,
    /// As last seen of the member.
    rejoins: u64,
    /// Since when the member's own multicast has been silent.
    silent_since: Option<Instant>,
    /// When another member was last heard, or the address last joined for want of that.
    quiet_since: Instant,
    longest_quiet: Duration,
    heard_at: Option<Instant>,
}

impl Incoming {
    pub fn open(member: &Member, buffer_bytes: Option<usize>) -> Self {
        let network = member.network();
        Self {
            member: member.clone(),
            listener: Listener::open(subscription(&network), buffer_bytes),
            timer: Box::pin(sleep(FOLLOW_INTERVAL)),
            rejoins: network.rejoins,
            silent_since: None,
            quiet_since: clock::now(),
            longest_quiet: REJOIN_INTERVAL,
            heard_at: None,
        }
    }

    /// Waits until there may be something to [`read`](Self::read), and keeps the socket working
    /// meanwhile. Cancelling it loses nothing.
    pub async fn readable(&mut self) {
        poll_fn(|context| -> Poll<()> {
            while self.timer.as_mut().poll(context).is_ready() {
                let wait = self.tend().min(FOLLOW_INTERVAL);
                let due = tokio::time::Instant::now() + wait;
                self.timer.as_mut().reset(due);
            }
            self.listener.poll_readable(context)
        })
        .await
    }

    /// Hands over a turn's worth of datagrams, each with the time at which it arrived. `each` says
    /// whether it came from another member: a member's own prove nothing about the switch.
    pub fn read(&mut self, mut each: impl FnMut(&[u8], Instant) -> bool) {
        self.listener.read(READS_PER_TURN, |datagram, arrived_at| {
            if each(datagram, arrived_at) {
                self.heard_at = Some(arrived_at);
                (self.quiet_since, self.longest_quiet) = (arrived_at, REJOIN_INTERVAL);
            }
        });
    }

    /// Gives the time until the next call.
    fn tend(&mut self) -> Duration {
        let (network, now) = (self.member.network(), clock::now());
        self.listener.subscribe(subscription(&network));

        let flows = self
            .heard_at
            .is_some_and(|at| now < at + 2 * FOLLOW_INTERVAL);
        let member_rejoined =
            std::mem::replace(&mut self.rejoins, network.rejoins) != network.rejoins;
        let long_quiet = now >= self.quiet_since + self.longest_quiet;
        if long_quiet {
            (self.quiet_since, self.longest_quiet) =
                (now, LONGEST_QUIET.min(self.longest_quiet * 2));
        }
        if long_quiet || member_rejoined && !flows {
            self.listener.rejoin();
        }

        // Staying away loses datagrams, so it is only for a silence that is new and shared.
        let is_silent = network.fallbacks.multicast_silent;
        self.silent_since = is_silent.then(|| self.silent_since.unwrap_or(now));
        let shares_silence = self.silent_since.is_some_and(|since| {
            now < since + 2 * REJOIN_INTERVAL && self.heard_at.is_none_or(|at| at < since)
        });
        self.listener.rejoin_with_others(shares_silence);
        self.listener.tend(now).saturating_duration_since(now)
    }
}

fn subscription(network: &Network) -> Subscription {
    Subscription {
        interface: network.interface.clone(),
        addresses: vec![network.data_address],
        sources: Vec::new(),
    }
}
