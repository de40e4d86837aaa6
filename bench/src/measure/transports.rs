//! Each transport timed between two network namespaces, to a receiver that counts.
//!
//! The link is a bare veth pair. It runs the receiving host's IP stack on the sender's core, so
//! that is in every figure; and with offload on, a segmented send crosses it as one packet.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use rekey_testbed::{Host, Need, Network};
use rekey_transport::{
    Burst, Family, Receiver, SendSettings, Sender, Transport, allowed_cores, multicast_socket,
    pin_to_core,
};
use serde::Serialize;

/// The shape of the gateway's sends at MTU 1500: blocks of data and parity, several to a call.
const PACKET_BYTES: usize = 1448;
const PACKETS_PER_BURST: usize = 42;
const BURSTS_PER_CALL: usize = 32;
/// A round is one call.
const PACKETS_PER_ROUND: u64 = (PACKETS_PER_BURST * BURSTS_PER_CALL) as u64;
/// Holds a whole round, so that no sender gains from packets that are dropped.
const RECEIVE_BUFFER_BYTES: usize = 16 << 20;

/// The transports compared, or why they could not be.
#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Transports {
    Measured(Vec<Row>),
    Skipped(String),
}

/// One way of sending, with device offload on or off. Rates are of its best round.
#[derive(Debug, Serialize)]
pub struct Row {
    /// `send` (the baseline: one system call per packet), or a transport.
    pub name: &'static str,
    pub offload: bool,
    pub packet_bytes: usize,
    pub packets_sent: u64,
    pub packets_received: u64,
    /// The sender's time per packet received.
    pub packet_ns: f64,
    pub packets_per_second: f64,
    /// Packets per second over those of the baseline with the same offload.
    pub times_baseline: f64,
}

/// Times the baseline and each transport, in about `budget` altogether.
pub fn measure(budget: Duration) -> Transports {
    let needs = [Need::Namespaces, Need::Program("ethtool")];
    if let Some(reason) = needs.into_iter().find_map(Need::missing) {
        return Transports::Skipped(reason);
    }
    let [gateway, member] = Network::pair();
    let tables = [true, false].into_iter().map(|offload| {
        gateway.set_offload(offload);
        with_counter(&member, |received| {
            gateway.run(|| take_turns(budget / 2, offload, received))
        })
    });
    match tables.collect::<io::Result<Vec<_>>>() {
        Ok(tables) => Transports::Measured(tables.into_iter().flatten().collect()),
        Err(error) => Transports::Skipped(error.to_string()),
    }
}

fn group() -> SocketAddr {
    (Ipv4Addr::new(239, 77, 0, 1), 7700).into()
}

/// Runs `work` while a thread, on the last core, counts the packets that reach `member`.
fn with_counter<T>(member: &Host, work: impl FnOnce(&AtomicU64) -> io::Result<T>) -> io::Result<T> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let (ip, port, buffer) = (group().ip(), group().port(), Some(RECEIVE_BUFFER_BYTES));
    let mut receiver = member.run(|| Receiver::open(Host::INTERFACE, &[ip], port, buffer))?;
    let (received, stopped) = (AtomicU64::new(0), AtomicBool::new(false));
    let core = allowed_cores()?.pop().unwrap_or_default();
    thread::scope(|scope| {
        let counter = scope.spawn(|| {
            pin_to_core(core)?;
            while !stopped.load(Relaxed) {
                match receiver.receive(|_| ()) {
                    Ok(count) => drop(received.fetch_add(count as u64, Relaxed)),
                    // Waiting on the socket would have the sender pay for waking this thread.
                    Err(_) => thread::sleep(Duration::from_micros(100)),
                }
            }
            io::Result::Ok(())
        });
        let stop = Stop(&stopped);
        let outcome = work(&received);
        drop(stop);
        counter.join().expect("the counter does not panic")?;
        outcome
    })
}

/// The contenders alternate at short rounds and each keeps its best, so ratios hold on a busy machine.
fn take_turns(budget: Duration, offload: bool, received: &AtomicU64) -> io::Result<Vec<Row>> {
    pin_to_core(allowed_cores()?[0])?;
    let bursts = one_call();
    let mut contenders = Contender::all()?;
    let mut tallies = vec![Tally::default(); contenders.len()];
    let deadline = Instant::now() + budget;
    let mut rounds = 0;
    while rounds == 0 || Instant::now() < deadline {
        rounds += 1;
        for (contender, tally) in contenders.iter_mut().zip(&mut tallies) {
            let (before, start) = (received.load(Relaxed), Instant::now());
            contender.send(&bursts)?;
            let time = start.elapsed();
            let arrived = settle(received, before + PACKETS_PER_ROUND) - before;
            tally.received += arrived;
            tally.best_rate = tally.best_rate.max(arrived as f64 / time.as_secs_f64());
        }
    }
    let rows = contenders
        .iter()
        .zip(&tallies)
        .map(|(contender, tally)| Row {
            name: contender.name(),
            offload,
            packet_bytes: PACKET_BYTES,
            packets_sent: PACKETS_PER_ROUND * rounds,
            packets_received: tally.received,
            packet_ns: 1e9 / tally.best_rate,
            packets_per_second: tally.best_rate,
            times_baseline: tally.best_rate / tallies[0].best_rate,
        });
    Ok(rows.collect())
}

#[derive(Clone, Default)]
struct Tally {
    received: u64,
    best_rate: f64,
}

/// Waits for the count to reach `expected`, or until what is missing must have been lost.
fn settle(received: &AtomicU64, expected: u64) -> u64 {
    let deadline = Instant::now() + Duration::from_secs(5);
    while received.load(Relaxed) < expected && Instant::now() < deadline {
        thread::sleep(Duration::from_micros(200));
    }
    received.load(Relaxed)
}

fn one_call() -> Vec<Burst> {
    let burst_bytes = PACKETS_PER_BURST * PACKET_BYTES;
    let buffer = Arc::new(vec![0x5a; BURSTS_PER_CALL * burst_bytes]);
    let burst = |start| Burst {
        to: group(),
        buffer: buffer.clone(),
        range: start..start + burst_bytes,
        packet_bytes: PACKET_BYTES,
    };
    (0..buffer.len()).step_by(burst_bytes).map(burst).collect()
}

enum Contender {
    /// A connected socket, so that the route is looked up once.
    Baseline(UdpSocket),
    Transport(Box<Sender>),
}

impl Contender {
    /// The baseline first. A transport that this machine lacks is left out, with a note on stderr.
    fn all() -> io::Result<Vec<Contender>> {
        let socket = multicast_socket(Host::INTERFACE, Family::V4, 1)?;
        socket.connect(group())?;
        let mut all = vec![Contender::Baseline(socket)];
        for transport in [Transport::Plain, Transport::Uring, Transport::Xdp] {
            match Sender::open(&SendSettings {
                transport,
                interface: Host::INTERFACE.to_owned(),
                ..SendSettings::default()
            }) {
                Ok(sender) => all.push(Contender::Transport(sender.into())),
                Err(why) => eprintln!("not measured: {why}"),
            }
        }
        Ok(all)
    }

    fn name(&self) -> &'static str {
        match self {
            Contender::Baseline(_) => "send",
            Contender::Transport(sender) => sender.name(),
        }
    }

    fn send(&mut self, bursts: &[Burst]) -> io::Result<()> {
        match self {
            Contender::Baseline(socket) => bursts
                .iter()
                .flat_map(|burst| burst.buffer[burst.range.clone()].chunks(PACKET_BYTES))
                .try_for_each(|packet| socket.send(packet).map(drop)),
            Contender::Transport(sender) => Ok(sender.send(bursts).map(drop)?),
        }
    }
}

#[cfg(test)]
mod tests {
    use rekey_testbed::require;

    use super::*;

    #[test]
    fn every_contender_delivers_all_it_sends() {
        if !require(Need::Namespaces) || !require(Need::Program("ethtool")) {
            return;
        }
        let table = measure(Duration::ZERO);
        let Transports::Measured(rows) = &table else {
            panic!("{table:?}");
        };
        let names: Vec<_> = rows.iter().map(|row| row.name).collect();
        assert_eq!(names, ["send", "plain", "uring", "xdp (copy)"].repeat(2));
        for row in rows {
            assert_eq!(row.packets_received, row.packets_sent, "{table:?}");
        }
    }
}
