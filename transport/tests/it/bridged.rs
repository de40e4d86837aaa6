//! Every transport, over IPv4 and IPv6, to ordinary sockets on other hosts.

use std::net::{IpAddr, SocketAddr, TcpListener};

use rekey_testbed::{Host, Network, PATIENCE};
use rekey_transport::*;

use crate::traffic::*;

#[test]
fn every_transport_reaches_other_hosts_and_its_own() {
    if !can_run(&["ethtool"]) {
        return;
    }
    let network = Network::new();
    let [gateway, members @ ..] = [(); 3].map(|()| network.host());
    for offload in [true, false] {
        gateway.set_offload(offload);
        for (to, source) in groups()
            .into_iter()
            .zip([IpAddr::from(gateway.ipv4()), gateway.ipv6().into()])
        {
            let remote = members
                .each_ref()
                .map(|host| host.run(|| listen(Host::INTERFACE, to)));
            for transport in NAMED {
                println!("{transport} to {to}, offload {offload}");
                let settings = on_host(transport, to);
                let mut bursts = assorted(to, settings.max_packet_bytes());
                // Many times what a ring holds, so that entries and frames are reused.
                bursts.push(burst(to, 700 * 300, 300));
                bursts.extend((1..150).map(|bytes| burst(to, bytes, 1400)));
                gateway.run(|| {
                    pin_to_core(allowed_cores().unwrap()[0]).unwrap();
                    let mut sender = Sender::open(&settings).unwrap();
                    for local in [false, true] {
                        let local = local.then(|| listen(Host::INTERFACE, to));
                        sender.send(&bursts).unwrap();
                        for listener in remote.iter().chain(&local) {
                            assert_eq!(expect_in_order(listener, &bursts), source);
                        }
                    }
                    assert_eq!(sender.transport(), transport);
                });
            }
        }
    }
}

#[test]
fn hosts_with_two_interfaces_use_the_configured_one() {
    if !can_run(&[]) {
        return;
    }
    let network = Network::new();
    let [gateway, member] = [(); 2].map(|()| network.host_on(&[0, 1]));
    for (to, source) in groups().into_iter().zip(["10.77.1.200", "fd77:1::200"]) {
        let nodad = if to.is_ipv6() { "nodad" } else { "" };
        gateway.execute(&format!("ip address add {source} dev net1 {nodad}"));
        let open = |name| member.run(|| Receiver::open(name, &[to.ip()], to.port(), None).unwrap());
        let (mut wrong, mut right) = (open(Host::INTERFACE), open(Host::SECOND_INTERFACE));
        let ordinary = member.run(|| listen(Host::SECOND_INTERFACE, to));
        for transport in NAMED {
            let settings = SendSettings {
                interface: Host::SECOND_INTERFACE.to_owned(),
                source: source.parse().ok(),
                ..on_host(transport, to)
            };
            let bursts = [Burst::single(to, transport.name().into())];
            send_from(&gateway, &settings, &bursts);
            assert_eq!(expect(&ordinary, &bursts).to_string(), source);
            assert!(right.wait(PATIENCE).unwrap());
            right
                .receive(|heard| assert_eq!(heard, transport.name().as_bytes()))
                .unwrap();
            assert!(wrong.receive(|_| ()).is_err());
        }
    }
}

#[test]
fn unicast_sockets_keep_to_their_interface() {
    if !can_run(&[]) {
        return;
    }
    let network = Network::new();
    let [server, client] = [(); 2].map(|()| network.host_on(&[0, 1]));
    let any: SocketAddr = "0.0.0.0:7700".parse().unwrap();
    let udp = server.run(|| udp_socket(Host::SECOND_INTERFACE, any).unwrap());
    udp.set_read_timeout(Some(PATIENCE)).unwrap();
    let tcp = server.run(|| TcpListener::bind(any).unwrap());
    client.run(|| {
        for (segment, name) in [(0, Host::INTERFACE), (1, Host::SECOND_INTERFACE)] {
            let socket = udp_socket(name, any).unwrap();
            socket
                .send_to(&[segment], (server.ipv4_on(segment), 7700))
                .unwrap();
        }
        // The routing table alone would reach this address through the first interface.
        let by_first = (server.ipv4_on(0), 7700).into();
        let socket = tcp_socket(Host::SECOND_INTERFACE, Family::V4).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let stream = runtime.block_on(socket.connect(by_first)).unwrap();
        let local = stream.local_addr().unwrap().ip();
        assert_eq!(
            Interface::owning(local).unwrap().name,
            Host::SECOND_INTERFACE
        );
    });
    assert_eq!(tcp.accept().unwrap().1.ip(), client.ipv4_on(1));
    let mut segment = [9];
    udp.recv(&mut segment).unwrap();
    assert_eq!(segment, [1]);
    expect_nothing(&udp);
}

#[test]
fn jumbo_packets_pass_where_the_link_takes_them() {
    if !can_run(&[]) {
        return;
    }
    let hosts @ [gateway, member] = &Network::pair();
    let [to, _] = groups();
    let with_mtu = |transport, mtu| SendSettings {
        mtu,
        ..on_host(transport, to)
    };
    let refusal = |settings| gateway.run(|| Sender::open(&settings).err().unwrap().to_string());
    assert_eq!(
        refusal(with_mtu(Transport::Auto, 9000)),
        r#"MTU 9000 is above that of interface "net0" (1500)"#
    );
    for host in hosts {
        host.execute("ip link set net0 mtu 9000");
    }
    let listener = member.run(|| listen(Host::INTERFACE, to));
    for (transport, mtu) in NAMED.into_iter().zip([9000, 9000, 3826]) {
        let bursts = assorted(to, mtu - 28);
        send_from(gateway, &with_mtu(transport, mtu), &bursts);
        expect(&listener, &bursts);
    }
    assert_eq!(
        refusal(with_mtu(Transport::Xdp, 3827)),
        "transport xdp cannot be used: MTU 3827 is above its limit of 3826"
    );
}

#[test]
fn auto_passes_over_xdp_in_copy_mode() {
    if !can_run(&["ethtool"]) {
        return;
    }
    let [host, _peer] = Network::pair();
    let name = |transport| {
        host.run(|| {
            Sender::open(&on_host(transport, groups()[0]))
                .unwrap()
                .name()
        })
    };
    for offload in [true, false] {
        host.set_offload(offload);
        assert_eq!(name(Transport::Auto), "uring");
        assert_eq!(name(Transport::Xdp), "xdp (copy)");
    }
}

#[test]
fn xdp_asks_for_need_wakeup_in_both_modes() {
    if !can_run(&["ethtool", "strace"]) {
        return;
    }
    // No driver here has zero-copy, so the test reads what another test asks of the kernel.
    let traced = std::process::Command::new("strace")
        .args(["--follow-forks", "--trace=bind"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", "bridged::auto_passes_over_xdp_in_copy_mode"])
        .output()
        .unwrap();
    let calls = String::from_utf8_lossy(&traced.stderr);
    for mode in ["XDP_ZEROCOPY", "XDP_COPY"] {
        let mut binds = calls.lines().filter(|call| call.contains(mode)).peekable();
        assert!(binds.peek().is_some(), "no bind with {mode}:\n{calls}");
        assert!(
            binds.all(|call| call.contains("XDP_USE_NEED_WAKEUP")),
            "{calls}"
        );
    }
}
