//! The receiving half of a tunnel: opens the group's datagrams and hands them to applications.

use std::convert::Infallible;
use std::future::pending;
use std::io::ErrorKind;
use std::time::Instant;

use foldhash::HashMap;
use rekey_member::{MAX_PAYLOAD_BYTES, Member, OpenError, SenderId};
use rekey_transport::SendBatch;
use tokio::task::yield_now;

use super::counts::{Carried, Counts, Trouble};
use super::plain::Endpoint;
use super::ticks;
use crate::data::{EarlyDatagrams, Incoming};
use crate::flow;

/// Past this many senders, the count of gaps starts afresh.
const MAX_SENDERS: usize = 1 << 16;
/// After this many datagrams in one turn, the other direction has one.
const BUSY_TURN: usize = 64;

struct Output<'a> {
    endpoint: &'a Endpoint,
    /// The flow's `--from`, if that can send here. An application's answers then find their way in.
    input: Option<&'a Endpoint>,
    carried: Carried,
    batch: SendBatch,
    /// Why a send failed, as last logged.
    refusal: Option<ErrorKind>,
}

struct Opener<'a> {
    member: &'a Member,
    counts: &'a Counts,
    outputs: Vec<Output<'a>>,
    payload: Vec<u8>,
    early: EarlyDatagrams,
    /// Each sender's highest sequence number.
    highest: HashMap<SenderId, u64>,
}

/// Joins the group's address at once, unless there is nowhere to hand datagrams.
pub fn start<'a>(
    member: &'a Member,
    inputs: &'a [Endpoint],
    outputs: &'a [Endpoint],
    counts: &'a Counts,
    buffer_bytes: Option<usize>,
) -> impl Future<Output = Infallible> {
    let incoming = (!outputs.is_empty()).then(|| Incoming::open(member, buffer_bytes));
    let output = |endpoint| Output::new(endpoint, inputs, counts);
    let opener = Opener {
        member,
        counts,
        outputs: outputs.iter().map(output).collect(),
        payload: vec![0; MAX_PAYLOAD_BYTES],
        early: EarlyDatagrams::default(),
        highest: HashMap::default(),
    };
    async move {
        match incoming {
            Some(incoming) => opener.run(incoming).await,
            None => pending().await,
        }
    }
}

impl Opener<'_> {
    async fn run(mut self, mut incoming: Incoming) -> Infallible {
        let (mut events, mut ticks) = (self.member.events(), ticks());
        self.tend();
        loop {
            let mut datagrams = 0;
            tokio::select! {
                () = incoming.readable() => incoming.read(|datagram, arrived_at| {
                    datagrams += 1;
                    self.retry_early();
                    self.take(datagram, arrived_at)
                }),
                Some(_) = events.next() => self.retry_early(),
                _ = ticks.tick() => self.tend(),
            }
            for output in &mut self.outputs {
                output.send(self.counts);
            }
            if datagrams >= BUSY_TURN {
                yield_now().await;
            }
        }
    }

    /// Tells whether it was another member's.
    fn take(&mut self, datagram: &[u8], arrived_at: Instant) -> bool {
        let opened = match self
            .member
            .open_arrived(datagram, &mut self.payload, arrived_at)
        {
            Ok(opened) if opened.is_own => return false,
            Ok(opened) => opened,
            Err(error) => {
                match error {
                    OpenError::Early => self.early.hold(datagram, arrived_at),
                    _ => self.counts.add(Trouble::NotOpened, 1),
                }
                return false;
            }
        };
        if self.highest.len() > MAX_SENDERS {
            self.highest.clear();
        }
        let highest = self.highest.entry(opened.sender).or_insert(opened.sequence);
        if let gap @ 2.. = opened.sequence.saturating_sub(*highest) {
            // A member may claim any number, and must not make the counter wrap.
            self.counts
                .add(Trouble::Missed, (gap - 1).min(u32::MAX.into()));
        }
        *highest = opened.sequence.max(*highest);

        let mut is_wanted = false;
        if let Some((flow, datagram)) = flow::from_payload(opened.payload) {
            let in_flow = |output: &&mut Output<'_>| output.endpoint.flow.as_bytes() == flow;
            for output in self.outputs.iter_mut().filter(in_flow) {
                is_wanted = true;
                output.carried.add(datagram);
                output.batch.push(datagram);
                if output.batch.is_full() {
                    output.send(self.counts);
                }
            }
        }
        if !is_wanted {
            self.counts.add(Trouble::OtherFlow, 1);
        }
        true
    }

    fn retry_early(&mut self) {
        for (arrived_at, datagram) in self.early.take_for_new_key(self.member) {
            self.take(&datagram, arrived_at);
        }
    }

    fn tend(&mut self) {
        self.early.drop_overdue();
        for output in self.outputs.iter().filter(|output| output.input.is_none()) {
            output.endpoint.keep_sending();
        }
    }
}

impl<'a> Output<'a> {
    fn new(endpoint: &'a Endpoint, inputs: &'a [Endpoint], counts: &Counts) -> Self {
        let can_send_here = |input: &&Endpoint| {
            (&input.flow, &input.interface) == (&endpoint.flow, &endpoint.interface)
                && input.address.is_ipv4() == endpoint.address.is_ipv4()
                && !(input.is_multicast() || endpoint.is_multicast())
        };
        Self {
            endpoint,
            input: inputs.iter().find(can_send_here),
            carried: counts.carried(&endpoint.flow, "out"),
            batch: SendBatch::default(),
            refusal: None,
        }
    }

    /// It never waits, so that one slow link does not hold up the other flows.
    fn send(&mut self, counts: &Counts) {
        if self.batch.is_empty() {
            return;
        }
        let socket = self.input.unwrap_or(self.endpoint).socket();
        let to = self.endpoint.address;
        if let Some(Err(cause)) = socket.map(|socket| self.batch.send(&*socket, to))
            && self.refusal.replace(cause.kind()) != Some(cause.kind())
        {
            tracing::warn!("cannot send to {to}: {cause}");
        }
        counts.add(Trouble::NotDelivered, self.batch.clear() as u64);
    }
}
