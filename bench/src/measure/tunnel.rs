//! Two `rekey-member tunnel` processes beside two `socat` relays, between two network namespaces.
//!
//! One thread sends to the first of a pair and reads from the second. For the rate it keeps a window
//! of datagrams under way, so that a relay is never idle and nothing is lost. For the delay it sends
//! one at a time. The contenders take turns.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use rekey_testbed::{Gateway, Host, Need, Network, Process, free_port, program, wait_until};
use rekey_transport::{ReceiveBatch, SendBatch, input_socket};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

/// Seven packets of MPEG-TS.
pub const DATAGRAM_BYTES: usize = 1316;
const WINDOW: u64 = 256;
const PER_SEND: u64 = 32;
const TURNS: u32 = 5;
/// After this, what is under way counts as lost.
const LOSS_TIME: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 500_000_000,
};

/// The relays compared, or why they could not be.
#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Relays {
    Measured(Vec<Row>),
    Skipped(String),
}

/// One pair of relays, with the link's offload on or off.
#[derive(Debug, Serialize)]
pub struct Row {
    /// `socat` or `tunnel`.
    pub name: &'static str,
    pub offload: bool,
    /// The median of its turns.
    pub datagrams_per_second: f64,
    pub lost: u64,
    /// Its median delay, less that of a datagram sent straight across the link.
    pub added_delay_us: f64,
}

struct Path {
    source: UdpSocket,
    entrance: SocketAddr,
    sink: UdpSocket,
    rates: Vec<f64>,
    delays_us: Vec<f64>,
    lost: u64,
}

/// Takes about `budget` altogether. It starts the `rekeyd` and `rekey-member` beside this program.
pub fn measure(budget: Duration) -> io::Result<Relays> {
    let needs = [
        Need::Namespaces,
        Need::Program("ethtool"),
        Need::Program("socat"),
    ];
    if let Some(reason) = needs.into_iter().find_map(Need::missing) {
        return Ok(Relays::Skipped(reason));
    }
    let hosts = Network::pair();
    let [near, far] = &hosts;
    let gateway = Gateway::init_on(near).started();
    gateway.ctl("group create bench --open");
    let local = || SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
    let [socat_in, socat_out, tunnel_in, tunnel_out] = [(); 4].map(|()| local());
    let [direct, between] = [(); 2].map(|()| SocketAddr::from((far.ipv4(), free_port())));
    let _relays = [
        socat(near, socat_in, between),
        socat(far, between, socat_out),
        tunnel(&gateway, far, "--to", tunnel_out),
        tunnel(&gateway, near, "--from", tunnel_in),
    ];

    let (mut rows, turn) = (Vec::new(), budget / (2 * TURNS * 4));
    for offload in [true, false] {
        near.set_offload(offload);
        let mut direct = Path::open(&hosts, direct, direct)?;
        let mut socat = Path::open(&hosts, socat_in, socat_out)?;
        let mut tunnel = Path::open(&hosts, tunnel_in, tunnel_out)?;
        for _ in 0..TURNS {
            direct.time_delays(turn / 10)?;
            for path in [&mut socat, &mut tunnel] {
                path.time_delays(turn)?;
                path.time_rate(turn)?;
            }
        }
        let direct_us = median(direct.delays_us);
        rows.extend(
            [("socat", socat), ("tunnel", tunnel)].map(|(name, path)| Row {
                name,
                offload,
                datagrams_per_second: median(path.rates),
                lost: path.lost,
                added_delay_us: median(path.delays_us) - direct_us,
            }),
        );
    }
    Ok(Relays::Measured(rows))
}

/// At its fastest: one way, by unicast on a connected socket, and with the tunnel's buffers.
fn socat(host: &Host, from: SocketAddr, to: SocketAddr) -> Process {
    let input = format!(
        "UDP4-RECV:{},bind={},rcvbuf=4194304",
        from.port(),
        from.ip()
    );
    let output = format!("UDP4-CONNECT:{to},sndbuf=4194304");
    let process = Process::spawn(host.command("socat").args(["-u", &input, &output]));
    wait_until("socat to listen", || {
        host.execute("ss -lun").contains(&from.to_string())
    });
    process
}

fn tunnel(gateway: &Gateway<'_>, host: &Host, flag: &str, address: SocketAddr) -> Process {
    let mut command = host.command(program("rekey-member"));
    command.args(["tunnel", "--group=bench", "--interface", Host::INTERFACE]);
    command.args([flag, &address.to_string(), "--credential"]);
    let mut process = Process::spawn(command.arg(gateway.credential(&format!("member{flag}"))));
    process.stderr.line_containing("tunnelling through");
    process
}

impl Path {
    fn open([near, far]: &[Host; 2], entrance: SocketAddr, exit: SocketAddr) -> io::Result<Self> {
        let interface = if exit.ip().is_loopback() {
            "lo"
        } else {
            Host::INTERFACE
        };
        Ok(Self {
            source: near.run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))?,
            entrance,
            sink: far.run(|| input_socket(interface, exit))?,
            rates: Vec::new(),
            delays_us: Vec::new(),
            lost: 0,
        })
    }

    fn time_delays(&mut self, time: Duration) -> io::Result<()> {
        let (mut datagram, end) = ([0x47; DATAGRAM_BYTES], Instant::now() + time);
        loop {
            let start = Instant::now();
            self.source.send_to(&datagram, self.entrance)?;
            if self.wait()? {
                self.sink.recv(&mut datagram)?;
            } else {
                self.lost += 1;
            }
            self.delays_us.push(start.elapsed().as_secs_f64() * 1e6);
            if start >= end {
                return Ok(());
            }
        }
    }

    fn time_rate(&mut self, time: Duration) -> io::Result<()> {
        let (mut outgoing, mut incoming) = (SendBatch::default(), ReceiveBatch::default());
        let (mut sent, mut received, start) = (0, 0, Instant::now());
        loop {
            while sent + PER_SEND <= received + WINDOW && (sent == 0 || start.elapsed() < time) {
                (0..PER_SEND).for_each(|_| outgoing.push(&[0x47; DATAGRAM_BYTES]));
                outgoing.send(&self.source, self.entrance)?;
                sent += PER_SEND;
            }
            if received >= sent || !self.wait()? {
                break;
            }
            incoming.receive(&self.sink)?;
            let whole = incoming
                .iter()
                .filter(|(datagram, _)| datagram.len() == DATAGRAM_BYTES);
            received += whole.count() as u64;
        }
        self.lost += sent.saturating_sub(received);
        self.rates
            .push(received as f64 / start.elapsed().as_secs_f64());
        Ok(())
    }

    /// Tells whether a datagram came.
    fn wait(&self) -> io::Result<bool> {
        Ok(poll(
            &mut [PollFd::new(&self.sink, PollFlags::IN)],
            Some(&LOSS_TIME),
        )? > 0)
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
