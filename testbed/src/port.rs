//! Port numbers that no other test, in this process or another, is given.

use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Mutex;

/// Below the kernel's ephemeral range, so that no client takes a port before its server binds it.
const PORTS: Range<u16> = 12_000..32_000;

/// One abstract Unix socket per port handed out: a claim that ends with the process.
static CLAIMS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());

/// A port that is free for both TCP and UDP.
pub fn free_port() -> u16 {
    let mut claims = CLAIMS.lock().expect("no panic while the lock is held");
    let start = (std::process::id() as usize * 61 + claims.len()) % PORTS.len();
    let mut candidates = PORTS.cycle().skip(start).take(PORTS.len());
    let (port, claim) = candidates
        .find_map(|port| Some((port, claim(port)?)))
        .expect("no free port");
    claims.push(claim);
    port
}

fn claim(port: u16) -> Option<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(format!("rekey-testbed-port-{port}")).ok()?;
    let claim = UnixDatagram::bind_addr(&name).ok()?;
    (!listed_as_bound(port)).then_some(claim)
}

/// Whether any socket of this namespace has the port, on whatever address. A trial `bind`
/// would be racy: a child forked by another thread could keep the socket open for a moment.
fn listed_as_bound(port: u16) -> bool {
    let suffix = format!(":{port:04X}");
    ["tcp", "udp", "tcp6", "udp6"].iter().any(|table| {
        let text = std::fs::read_to_string(format!("/proc/thread-self/net/{table}"));
        text.unwrap_or_default()
            .lines()
            .filter_map(|row| row.split_whitespace().nth(1))
            .any(|local| local.ends_with(&suffix))
    })
}
