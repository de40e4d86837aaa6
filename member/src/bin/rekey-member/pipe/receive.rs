//! The receiving half of a pipe: opens datagrams, and writes them to stdout.

use std::time::{Duration, Instant};

use rekey_member::{Error, Event, MAX_PAYLOAD_BYTES, Member, OpenError};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::lines::Merger;
use crate::data::{EarlyDatagrams, Incoming};
use crate::failure::Failure;
use crate::print;

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// How long stdout has for the last output, once the membership is over.
const LAST_OUTPUT_TIME: Duration = Duration::from_secs(2);

struct Opener<'a> {
    member: &'a Member,
    payload: Vec<u8>,
    early: EarlyDatagrams,
    merger: Merger,
}

/// Ends when the membership does, or stdout is closed.
pub async fn run(member: &Member, incoming: Incoming) -> Result<(), Failure> {
    let ended_unread = async {
        let mut events = member.events();
        let error = loop {
            if let Err(error) = events.next_key().await {
                break error;
            }
        };
        sleep(LAST_OUTPUT_TIME).await;
        error
    };
    tokio::select! {
        outcome = copy(member, incoming) => outcome,
        error = ended_unread => Err(error.into()),
    }
}

async fn copy(member: &Member, mut incoming: Incoming) -> Result<(), Failure> {
    let mut opener = Opener {
        member,
        payload: vec![0; MAX_PAYLOAD_BYTES],
        early: EarlyDatagrams::default(),
        merger: Merger::default(),
    };
    let (mut events, mut stdout) = (member.events(), tokio::io::stdout());
    let (mut sweeps, mut warned_at) = (interval(SWEEP_INTERVAL), Instant::now());
    sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let mut ended = None;
        tokio::select! {
            () = incoming.readable() => incoming.read(|datagram, arrived_at| {
                opener.retry_early();
                opener.take(datagram, arrived_at)
            }),
            event = events.next() => match event {
                Some(Event::Ended(error)) => ended = Some(error),
                None => ended = Some(Error::Stopped),
                Some(_) => opener.retry_early(),
            },
            _ = sweeps.tick() => {
                opener.early.drop_overdue();
                opener.merger.sweep(Instant::now());
            }
        }
        let merger = &mut opener.merger;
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

impl Opener<'_> {
    /// Tells whether it was another member's.
    fn take(&mut self, datagram: &[u8], arrived_at: Instant) -> bool {
        match self
            .member
            .open_arrived(datagram, &mut self.payload, arrived_at)
        {
            Ok(opened) if !opened.is_own => {
                self.merger.add(
                    opened.sender,
                    opened.sequence,
                    opened.payload,
                    Instant::now(),
                );
                return true;
            }
            Err(OpenError::Early) => self.early.hold(datagram, arrived_at),
            _ => {}
        }
        false
    }

    fn retry_early(&mut self) {
        for (arrived_at, datagram) in self.early.take_for_new_key(self.member) {
            self.take(&datagram, arrived_at);
        }
    }
}
