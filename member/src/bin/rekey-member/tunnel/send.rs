//! The sending half of a tunnel: reads plain datagrams, seals them and sends them to the group.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::ErrorKind;
use std::task::{Context, Poll};
use std::time::Duration;

use rekey_member::{MAX_PAYLOAD_BYTES, Member, OVERHEAD_BYTES, SealError};
use rekey_transport::{ReceiveBatch, SendBatch};
use tokio::io::Interest;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::counts::{Carried, Counts, Trouble};
use super::plain::{Endpoint, TUNNEL_PORT};
use super::ticks;
use crate::data::Outgoing;
use crate::flow;

/// For a slow link. Linux ends a wait once half of the socket's buffer, about 100 kB, has gone.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

struct Input<'a> {
    endpoint: &'a Endpoint,
    carried: Carried,
    /// The socket's count, as last seen.
    overflows: u32,
}

struct Sealer<'a> {
    member: &'a Member,
    counts: &'a Counts,
    outgoing: Outgoing,
    payload: Vec<u8>,
    datagram: Vec<u8>,
    sealed: SendBatch,
}

pub async fn run(member: &Member, inputs: &[Endpoint], counts: &Counts, ttl: u8) -> Infallible {
    let input = |endpoint| Input::new(endpoint, counts);
    let mut inputs: Vec<_> = inputs.iter().map(input).collect();
    let mut sealer = Sealer {
        member,
        counts,
        outgoing: Outgoing::new(member, ttl),
        payload: Vec::new(),
        datagram: vec![0; MAX_PAYLOAD_BYTES + OVERHEAD_BYTES],
        sealed: SendBatch::default(),
    };
    let (mut plain, mut ticks) = (ReceiveBatch::default(), ticks());
    loop {
        tokio::select! {
            () = poll_fn(|context| poll_readable(&inputs, context)) => {}
            _ = ticks.tick() => inputs.iter_mut().for_each(|input| input.tend(counts)),
        }
        let mut is_busy = false;
        for input in &inputs {
            if input.read(&mut plain) {
                sealer.carry(input, &plain).await;
                is_busy |= plain.is_full();
            }
        }
        if is_busy {
            yield_now().await;
        }
    }
}

fn poll_readable(inputs: &[Input<'_>], context: &mut Context<'_>) -> Poll<()> {
    let mut sockets = inputs.iter().filter_map(|input| input.endpoint.socket());
    match sockets.any(|socket| socket.poll_recv_ready(context).is_ready()) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    }
}

impl<'a> Input<'a> {
    fn new(endpoint: &'a Endpoint, counts: &Counts) -> Self {
        Self {
            endpoint,
            carried: counts.carried(&endpoint.flow, "in"),
            overflows: 0,
        }
    }

    /// Tells whether anything was waiting.
    fn read(&self, batch: &mut ReceiveBatch) -> bool {
        self.endpoint.socket().is_some_and(|socket| {
            let read = socket.try_io(Interest::READABLE, || batch.receive(&*socket));
            read.is_ok()
        })
    }

    fn tend(&mut self, counts: &Counts) {
        if self.endpoint.keep_listening() {
            self.overflows = 0;
        }
        if let Some(socket) = self.endpoint.socket()
            && let Ok(overflows) = rekey_transport::overflows(&*socket)
        {
            counts.add(
                Trouble::Overflow,
                overflows.wrapping_sub(self.overflows).into(),
            );
            self.overflows = overflows;
        }
    }
}

impl Sealer<'_> {
    async fn carry(&mut self, input: &Input<'_>, plain: &ReceiveBatch) {
        self.member.settled().await;
        let fitting_bytes = self.outgoing.payload_bytes();
        for (datagram, port) in plain.iter() {
            if input.endpoint.is_multicast() && port == TUNNEL_PORT {
                self.counts.add(Trouble::Looped, 1);
                continue;
            }
            let payload = flow::to_payload(&input.endpoint.flow, datagram, &mut self.payload);
            match self.member.seal_into(payload, &mut self.datagram) {
                Ok(bytes) => {
                    self.sealed.push(&self.datagram[..bytes]);
                    input.carried.add(datagram);
                    if payload.len() > fitting_bytes {
                        self.counts.add(Trouble::Oversized, 1);
                    }
                }
                Err(SealError::NoKey(_)) => self.counts.add(Trouble::NoKey, 1),
                Err(_) => self.counts.add(Trouble::TooLarge, 1),
            }
        }
        self.send().await;
        self.counts
            .add(Trouble::NotSent, self.sealed.clear() as u64);
    }

    /// Waits for a slow link, but never for long: the key may be replaced meanwhile.
    async fn send(&mut self) {
        if self.sealed.is_empty() {
            return;
        }
        let Some((socket, to)) = self.outgoing.socket() else {
            return;
        };
        let sent = match self.sealed.send(socket, to) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                let sending = socket.async_io(Interest::WRITABLE, || self.sealed.send(socket, to));
                match timeout(LONGEST_WAIT, sending).await {
                    Ok(sent) => sent,
                    Err(_) => return,
                }
            }
            sent => sent,
        };
        self.outgoing.note(&sent);
    }
}
