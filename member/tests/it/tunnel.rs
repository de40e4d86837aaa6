//! `rekey-member tunnel` between real processes, with sockets in place of applications.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use rekey_member::MAX_PAYLOAD_BYTES;
use rekey_testbed::{
    Host, Need, Network, PATIENCE, Process, Signal, free_port, require, wait_until,
};
use rekey_transport::{Family, input_socket, multicast_socket};

use crate::site::{GROUP, Site, assert_ends};

pub struct Tunnel<'a> {
    pub process: Process,
    host: Option<&'a Host>,
    metrics: SocketAddr,
}

impl<'a> Tunnel<'a> {
    pub fn start(site: &Site, host: Option<&'a Host>, name: &str, flags: &str) -> Self {
        let (mut command, metrics) = (site.agent(host, "tunnel", name), local());
        command
            .args(flags.split(' '))
            .arg(format!("--metrics={metrics}"));
        let mut process = Process::spawn(&mut command);
        process.stderr.line_containing("tunnelling through");
        Self {
            process,
            host,
            metrics,
        }
    }

    /// The sum of the series whose names start with `rekeyd_member_{name}`, and that have `label`.
    pub fn metric(&self, name: &str, label: &str) -> u64 {
        let address = self.metrics;
        let mut stream = inside(self.host, || TcpStream::connect(address).unwrap());
        let mut text = String::new();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        let start = format!("rekeyd_member_{name}");
        let lines = text
            .lines()
            .filter(|line| line.starts_with(&start) && line.contains(label));
        let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap());
        values.reduce(|sum: u64, value| sum + value).expect(&text)
    }

    fn wait_for_drops(&self, reason: &str, count: u64) {
        wait_until(reason, || self.metric("tunnel_dropped", reason) >= count);
    }
}

fn inside<T: Send>(host: Option<&Host>, work: impl FnOnce() -> T + Send) -> T {
    match host {
        Some(host) => host.run(work),
        None => work(),
    }
}

fn local() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}

struct Application {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Application {
    fn at(host: Option<&Host>, interface: &str, address: SocketAddr) -> Self {
        let socket = inside(host, || input_socket(interface, address).unwrap());
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, address }
    }

    fn local(host: Option<&Host>) -> Self {
        Self::at(host, "lo", local())
    }

    fn send(&self, datagram: &[u8], to: SocketAddr) {
        self.socket.send_to(datagram, to).unwrap();
    }

    #[track_caller]
    fn expect(&self, datagram: &[u8]) -> SocketAddr {
        let mut room = vec![0; 1 << 16];
        let (bytes, from) = self.socket.recv_from(&mut room).unwrap();
        assert!(
            room[..bytes] == *datagram,
            "{bytes} bytes: {:?}",
            &room[..bytes.min(20)]
        );
        from
    }

    /// Repeats `send` until something arrives.
    fn wait_for_any(&self, send: impl Fn()) {
        self.socket.set_nonblocking(true).unwrap();
        wait_until("a datagram to come through", || {
            send();
            self.socket.recv(&mut []).is_ok()
        });
    }
}

#[test]
fn each_datagram_comes_out_once_and_unchanged_in_its_own_flow_and_answers_come_back() {
    let site = Site::on_loopback("");
    let [client, server, viewer] = [(); 3].map(|()| Application::local(None));
    let [near, far, camera, unwatched] = [(); 4].map(|()| local());
    let flags = format!(
        "--from {far} --to {} --to tv={}",
        server.address, viewer.address
    );
    let mut bob = Tunnel::start(&site, None, "bob", &flags);
    let mut carol = site.pipe(None, "carol");
    let flags = format!(
        "--from {near} --to {} --from tv={camera} --from radio={unwatched}",
        client.address
    );
    let mut alice = Tunnel::start(&site, None, "alice", &flags);

    client.send(b"question\n", near);
    server.send(b"answer\n", server.expect(b"question\n"));
    assert_eq!(client.expect(b"answer\n"), near);
    assert_eq!(
        [carol.stdout.line(), carol.stdout.line()],
        ["question", "answer"]
    );
    drop(carol);

    // A stopped tunnel finds them all in one batch.
    let sizes = [1316, 1316, 1316, 7, 1316, 0, 0, 1, 1412, 1413, 1413, 9000];
    let datagrams: Vec<_> = sizes
        .iter()
        .zip(0..)
        .map(|(&size, fill)| vec![fill; size])
        .collect();
    alice.process.signal(Signal::STOP);
    for datagram in &datagrams {
        client.send(datagram, near);
        client.send(b"song", unwatched);
        client.send(&datagram[..datagram.len() / 2], camera);
    }
    alice.process.signal(Signal::CONT);
    for datagram in &datagrams {
        server.expect(datagram);
        viewer.expect(&datagram[..datagram.len() / 2]);
    }
    bob.wait_for_drops("other_flow", 12);
    assert_eq!(bob.metric("tunnel_datagrams", "\"tv\""), 12);
    assert_eq!(alice.metric("tunnel_bytes", "\"radio\""), 48);

    client.send(&vec![1; MAX_PAYLOAD_BYTES + 1], near);
    client.send(&vec![2; MAX_PAYLOAD_BYTES], near);
    server.expect(&vec![2; MAX_PAYLOAD_BYTES]);
    alice
        .process
        .stderr
        .line_containing("1 datagrams were dropped as too large");
    assert_eq!(alice.metric("tunnel_dropped", ""), 1);
    assert_eq!(bob.metric("tunnel_missed", ""), 0);

    site.control(&["member", "evict", GROUP, "bob"]);
    assert_eq!(bob.process.wait().code(), Some(3));
    assert!(alice.process.terminate().success());
}

#[test]
fn tunnels_of_any_groups_that_take_from_and_hand_to_one_multicast_address_do_not_loop() {
    let sites = [(); 2].map(|()| Site::on_loopback(""));
    let address = SocketAddr::from(([239, 255, 77, 1], free_port()));
    let flags = format!("--from {address} --to {address}");
    let tunnels = [(0, "alice"), (0, "bob"), (1, "carol")]
        .map(|(site, name)| Tunnel::start(&sites[site], None, name, &flags));
    let listener = Application::at(None, "lo", address);
    let talker = multicast_socket("lo", Family::V4, 1).unwrap();
    for round in 1..=3 {
        talker.send_to(&[round], address).unwrap();
        // Once directly, and once each from Alice and Bob, since both heard it.
        for _ in 0..3 {
            listener.expect(&[round]);
        }
        for tunnel in &tunnels {
            tunnel.wait_for_drops("looped", 2 * u64::from(round));
            assert_eq!(
                tunnel.metric("tunnel_datagrams", "\"in\""),
                u64::from(round)
            );
        }
    }
}

#[test]
fn addresses_that_would_leak_or_loop_are_refused_before_enrolment() {
    let site = Site::on_loopback("");
    let taken = Application::local(None);
    for (flags, code, words) in [
        ("--ttl 1", 2, "--from"),
        ("--to 192.0.2.1:5000", 2, "--plain-interface"),
        ("--from 0.0.0.0:5000", 2, "--plain-interface"),
        ("--to [ff15::1]:5000", 2, "IPv6 multicast"),
        ("--to 0.0.0.0:5000", 2, "names no host"),
        (
            "--from localhost:5000 --to b=127.0.0.1:5000",
            2,
            "use two ports",
        ),
        (
            "--from 0.0.0.0:5000 --to 127.0.0.1:5000 --plain-interface lo",
            2,
            "use two ports",
        ),
        ("--to 127.0.0.1:5000 --to 127.0.0.1:5000", 2, "given twice"),
        ("--to 5000", 2, "as in 127.0.0.1:5000"),
        ("--to 127.0.0.1:0", 2, "from 1 to 65535"),
        ("--to a/b=127.0.0.1:5000", 2, "a flow's name"),
        (&format!("--from {}", taken.address), 1, "in use"),
    ] {
        let mut tunnel = site.agent(None, "tunnel", "alice");
        assert_ends(tunnel.args(flags.split(' ')), code, words);
    }
    assert_eq!(site.show()["members"], 0);
}

#[test]
fn input_is_dropped_and_counted_while_the_key_has_expired_and_flows_again_after() {
    let mut site =
        Site::on_loopback("keys.lifetime = '5s'\nkeys.grace = '1s'\nkeys.heartbeat = '200ms'");
    let (application, from) = (Application::local(None), local());
    let _bob = Tunnel::start(&site, None, "bob", &format!("--to {}", application.address));
    let alice = Tunnel::start(&site, None, "alice", &format!("--from {from}"));
    site.gateway().kill();
    wait_until("the key to expire", || alice.metric("has_key", "") == 0);
    application.send(b"too late", from);
    alice.wait_for_drops("no_key", 1);
    site.gateway().run();
    application.wait_for_any(|| application.send(b"again", from));
}

#[test]
fn large_datagrams_cross_a_small_mtu_whole_and_lost_links_end_nothing() {
    if !require(Need::Namespaces) {
        return;
    }
    let network = Network::new();
    let [gateway, near, far] = [(); 3].map(|()| network.host());
    near.execute("ip link set net0 mtu 1280");
    let make_link = || far.execute("ip link add plain0 up type veth peer name plain1");
    let address_link = || {
        far.execute("ip link set plain1 up");
        far.execute("ip address add 10.78.0.1/24 dev plain0");
    };
    for ip in [
        gateway.ipv4().into(),
        std::net::IpAddr::from(gateway.ipv6()),
    ] {
        let site = Site::on_host(&gateway, ip, "");
        let (from, to) = (local(), SocketAddr::from(([239, 1, 1, 1], 5000)));
        let flags = format!("--to {to} --plain-interface plain0");
        let mut bob = Tunnel::start(&site, Some(&far), "bob", &flags);
        let mut alice = Tunnel::start(&site, Some(&near), "alice", &format!("--from {from}"));
        make_link();
        address_link();
        bob.process
            .stderr
            .line_containing("using 239.1.1.1:5000 again");
        let source = Application::local(Some(&near));
        let sink = Application::at(Some(&far), "plain0", to);

        let datagrams = [[1; 1316], [2; 1316], [3; 1316]];
        alice.process.signal(Signal::STOP);
        datagrams
            .iter()
            .for_each(|datagram| source.send(datagram, from));
        source.send(&[4; 20_000], from);
        alice.process.signal(Signal::CONT);
        datagrams
            .iter()
            .for_each(|datagram| _ = sink.expect(datagram));
        sink.expect(&[4; 20_000]);
        alice
            .process
            .stderr
            .line_containing("exceeded the group's MTU");
        assert_eq!(alice.metric("tunnel_oversized", ""), 4);

        near.execute("sysctl -w net.ipv6.conf.net0.keep_addr_on_down=1");
        near.execute("ip link set net0 down");
        far.execute("ip link delete plain0");
        source.send(b"lost", from);
        alice.wait_for_drops("not_sent", 1);
        near.execute("ip link set net0 up");
        make_link();
        address_link();
        let sink = Application::at(Some(&far), "plain0", to);
        sink.wait_for_any(|| source.send(b"again", from));
        assert!(bob.metric("tunnel_missed", "") >= 1);
        far.execute("ip link delete plain0");
    }
}
