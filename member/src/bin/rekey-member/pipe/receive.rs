//! The receiving half of a pipe: opens datagrams, and holds those that come before their key.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rekey_member::{Error, Event, Member, OpenError};
use rekey_transport::{AsyncReceiver, Receiver};
use tokio::time::{MissedTickBehavior, interval};

use super::lines::Merger;
use crate::failure::Failure;
use crate::print;

/// Long enough for a catch-up or two.
const HOLD_TIME: Duration = Duration::from_secs(3);
/// Held datagrams may be forged. Beyond either limit the oldest go.
const HOLD_BYTES: usize = 8 << 20;
const HOLD_DATAGRAMS: usize = 1 << 14;
const READS_PER_TURN: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Listener<'a> {
    socket: AsyncReceiver,
    place: (String, SocketAddr),
    buffer_bytes: Option<usize>,
    opener: Opener<'a>,
}

struct Opener<'a> {
    member: &'a Member,
    /// The epoch that the held datagrams were last tried with.
    tried: Option<u64>,
    held: VecDeque<(Instant, Vec<u8>)>,
    held_bytes: usize,
    merger: Merger,
}

impl<'a> Listener<'a> {
    pub fn open(member: &'a Member, buffer_bytes: Option<usize>) -> Result<Self, Failure> {
        let place = (member.interface(), member.data_address());
        let opener = Opener {
            member,
            tried: None,
            held: VecDeque::new(),
            held_bytes: 0,
            merger: Merger::default(),
        };
        Ok(Self {
            socket: join(&place, buffer_bytes)?,
            place,
            buffer_bytes,
            opener,
        })
    }

    /// Ends when the membership does, or stdout is closed.
    pub async fn run(mut self) -> Result<(), Failure> {
        let member = self.opener.member;
        let (mut events, mut stdout) = (member.events(), tokio::io::stdout());
        let (mut sweeps, mut warned_at) = (interval(SWEEP_INTERVAL), Instant::now());
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut ended = None;
            tokio::select! {
                ready = poll_fn(|context| self.socket.poll_readable(context)) => {
                    ready.map_err(Failure::failed)?;
                    self.opener.retry_held();
                    let now = Instant::now();
                    for _ in 0..READS_PER_TURN {
                        if self.socket.receive(|datagram| self.opener.take(datagram, now)).is_err() {
                            break;
                        }
                    }
                }
                event = events.next() => match event {
                    Some(Event::Ended(error)) => ended = Some(error),
                    None => ended = Some(Error::Stopped),
                    Some(_) => self.follow()?,
                },
                _ = sweeps.tick() => self.opener.sweep(Instant::now()),
            }
            let merger = &mut self.opener.merger;
            if merger.missed > 0 && warned_at.elapsed() >= WARNING_INTERVAL {
                tracing::warn!("{} datagrams were lost or came out of order", merger.missed);
                (merger.missed, warned_at) = (0, Instant::now());
            }
            if ended.is_some() {
                merger.finish();
            }
            let output = std::mem::take(&mut merger.output);
            if !output.is_empty() && !print(&mut stdout, &output).await? {
                return Ok(());
            }
            if let Some(error) = ended {
                return Err(error.into());
            }
        }
    }

    /// Takes up a new key, and the address that may have come with it.
    fn follow(&mut self) -> Result<(), Failure> {
        self.opener.retry_held();
        let place = (
            self.opener.member.interface(),
            self.opener.member.data_address(),
        );
        if place != self.place {
            (self.socket, self.place) = (join(&place, self.buffer_bytes)?, place);
        }
        Ok(())
    }
}

impl Opener<'_> {
    fn take(&mut self, datagram: &[u8], arrived_at: Instant) {
        match self.member.open(datagram) {
            Ok(opened) if !opened.is_own => self.merger.add(
                opened.sender,
                opened.sequence,
                &opened.payload,
                Instant::now(),
            ),
            Err(OpenError::Early) => {
                self.held.push_back((arrived_at, datagram.to_vec()));
                self.held_bytes += datagram.len();
                while self.held_bytes > HOLD_BYTES || self.held.len() > HOLD_DATAGRAMS {
                    self.drop_oldest();
                }
            }
            _ => {}
        }
    }

    /// Called before each read as well, so that no datagram overtakes a held one.
    fn retry_held(&mut self) {
        let epoch = self.member.key().ok().map(|key| key.epoch());
        if std::mem::replace(&mut self.tried, epoch) != epoch {
            self.held_bytes = 0;
            for (arrived_at, datagram) in std::mem::take(&mut self.held) {
                self.take(&datagram, arrived_at);
            }
        }
    }

    fn sweep(&mut self, now: Instant) {
        while self
            .held
            .front()
            .is_some_and(|(arrived_at, _)| *arrived_at + HOLD_TIME <= now)
        {
            self.drop_oldest();
        }
        self.merger.sweep(now);
    }

    fn drop_oldest(&mut self) {
        self.held_bytes -= self
            .held
            .pop_front()
            .map_or(0, |(_, datagram)| datagram.len());
    }
}

fn join(
    (interface, address): &(String, SocketAddr),
    buffer_bytes: Option<usize>,
) -> Result<AsyncReceiver, Failure> {
    let receiver = Receiver::open(interface, &[address.ip()], address.port(), buffer_bytes);
    receiver
        .map_err(Failure::failed)?
        .into_async()
        .map_err(Failure::failed)
}
