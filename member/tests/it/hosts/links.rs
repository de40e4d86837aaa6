//! Interfaces, addresses, routes and paths that are late, or change under a running program.

use std::fs;
use std::net::TcpStream;

use rekey_testbed::{Etcd, Gateway, Host, Need, Network, Process, require, wait_until};

use super::{QUICK, can_make_networks, hosts, wait_for_data, wait_for_key_by};
use crate::site::{GROUP, Site, assert_ends};

/// What a host can lack: the words for it, the way to take it away, and the way to give it back.
type Lack = (&'static str, fn(&Host), fn(&Host));

const LACKS: [Lack; 3] = [
    (
        "does not exist",
        Host::remove_interface,
        Host::restore_interface,
    ),
    (
        "is down",
        |host| drop(host.execute("ip link set net0 down")),
        |host| drop(host.execute("ip link set net0 up")),
    ),
    (
        "has no IPv4 address",
        |host| drop(host.execute("ip -4 address flush dev net0")),
        |host| drop(host.execute(&format!("ip address add {}/24 dev net0", host.ipv4()))),
    ),
];

#[track_caller]
fn wait_for_health(gateway: &Gateway, host: &Host, status: u16, words: &str) {
    wait_until(&format!("/readyz to say {words}"), || {
        let address = gateway.metrics_address;
        host.run(|| TcpStream::connect(address)).is_ok() && {
            let (actual, text) = gateway.get("/readyz");
            actual == status && text.contains(words)
        }
    });
}

fn spawn(gateway: &mut Gateway) {
    gateway.spawn_as(gateway.command("rekeyd").arg("run"));
}

#[test]
fn gateway_waits_for_its_interface_link_and_address_and_says_so() {
    let Some([host, member]) = hosts() else {
        return;
    };
    let mut site = Site::on_host(&host, host.ipv4(), QUICK);
    let mut alice = site.watch(Some(&member), "alice", &[]);
    for (words, take, give) in LACKS {
        let gateway = site.gateway();
        gateway.stop();
        take(&host);
        assert_ends(gateway.command("rekeyd").arg("check"), 2, words);
        spawn(gateway);
        gateway.process().stderr.line_containing(words);
        wait_for_health(gateway, &host, 503, words);
        give(&host);
        gateway.wait_until_ready();
        wait_for_key_by("multicast", &site, &mut alice);
    }
    let gateway = site.gateway();
    gateway.stop();
    host.remove_interface();
    spawn(gateway);
    gateway.process().stderr.line_containing("waiting");
    assert_eq!(gateway.stop().code(), Some(0));
}

#[test]
fn gateway_listens_on_an_address_that_comes_late() {
    let Some([host, member]) = hosts() else {
        return;
    };
    let mut site = Site::on_host(&host, [10, 77, 0, 200], QUICK);
    wait_for_health(site.gateway(), &host, 503, "enrolment.listen");
    host.execute("ip address add 10.77.0.200/24 dev net0");
    wait_for_health(site.gateway(), &host, 200, "ok");
    site.watch(Some(&member), "alice", &[]);
}

#[test]
fn credentials_name_the_address_that_the_interface_has_now() {
    let Some([host]) = hosts() else { return };
    let gateway = Gateway::init_on(&host);
    let listen = format!("'0.0.0.0:{}'", gateway.address.port());
    let gateway = gateway.with("enrolment.listen", &listen).started();
    host.execute("ip -4 address flush dev net0");
    host.execute("ip address add 10.77.0.200/24 dev net0");
    wait_until("a credential with the new address", || {
        let credential = fs::read_to_string(gateway.credential("alice"));
        credential.unwrap().contains("10.77.0.200:")
    });
}

#[test]
fn clustered_gateway_waits_for_a_route_to_etcd() {
    let Some([host, etcd]) = hosts().filter(|_| require(Need::Program("etcd"))) else {
        return;
    };
    let etcd = Etcd::on_hosts(std::slice::from_ref(&etcd));
    let mut gateway = Gateway::init_on(&host).in_cluster("a", &etcd.endpoints());
    host.execute("ip route delete 10.77.0.0/24");
    spawn(&mut gateway);
    wait_for_health(&gateway, &host, 503, "cluster.etcd");
    host.execute("ip route add 10.77.0.0/24 dev net0");
    wait_for_health(&gateway, &host, 200, "ok");
}

#[test]
fn member_waits_for_its_interface_link_and_address_until_its_timeout() {
    let Some([gateway, host]) = hosts() else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    let watch = |timeout| {
        let mut command = site.agent(Some(&host), "watch", "alice");
        command.args(["--interface", "net0", "--timeout", timeout]);
        command
    };
    for (_, take, give) in LACKS {
        take(&host);
        let mut alice = Process::spawn(&mut watch("60"));
        alice.stderr.line_containing("trying for");
        give(&host);
        alice.stdout.line();
        wait_for_key_by("multicast", &site, &mut alice);
    }
    host.remove_interface();
    assert_ends(&mut watch("0"), 1, "\"net0\" does not exist");
}

#[test]
fn pipes_send_and_listen_again_after_losing_interface_link_or_address() {
    let Some([gateway, first, second]) = hosts() else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    let mut alice = site.pipe(Some(&first), "alice");
    let mut bob = site.pipe(Some(&second), "bob");
    wait_for_data(&mut alice, &mut bob);
    for (words, take, give) in LACKS.into_iter().rev() {
        take(&first);
        wait_until("the pipe to say why it waits", || {
            alice.write_line("may be lost");
            let mut log = alice.stderr.so_far().iter();
            log.any(|line| line.contains("cannot send") && line.contains(words))
        });
        give(&first);
        wait_for_data(&mut alice, &mut bob);
        wait_for_data(&mut bob, &mut alice);
    }
}

#[test]
fn listening_pipe_hears_again_on_an_interface_that_is_made_anew() {
    let Some([gateway, first, second]) = hosts() else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    let mut alice = site.pipe(Some(&first), "alice");
    let mut bob = site.pipe(Some(&second), "bob");
    second.remove_interface();
    second.restore_interface();
    wait_for_data(&mut alice, &mut bob);
}

#[test]
fn members_report_their_addresses_again_to_a_switch_that_has_forgotten_them() {
    if !can_make_networks() {
        return;
    }
    let network = Network::new();
    let [gateway, first, second] = [(); 3].map(|()| network.host().snooped());
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    let mut alice = site.pipe(Some(&first), "alice");
    // While either of these two holds an address, the host does not report it again.
    let mut bob = site.pipe(Some(&second), "bob");
    let mut carol = site.watch(Some(&second), "carol", &[]);
    wait_for_data(&mut alice, &mut bob);
    wait_until("the host's first reports to be over", || {
        second.forget_memberships();
        std::thread::sleep(std::time::Duration::from_millis(1100));
        second.forget_memberships() == 0
    });
    carol.stderr.line_containing("does not arrive");
    wait_for_key_by("multicast", &site, &mut carol);
    wait_for_data(&mut alice, &mut bob);
}

#[test]
fn gateway_without_a_carrier_is_unhealthy_and_counts_nothing_as_sent() {
    let Some([host, member]) = hosts() else {
        return;
    };
    for transport in ["auto", "xdp"] {
        let settings = format!("{QUICK}\nmulticast.transport = '{transport}'");
        let mut site = Site::on_host(&host, host.ipv4(), &settings);
        let mut alice = site.watch(Some(&member), "alice", &[]);
        host.set_port("down");
        wait_for_health(site.gateway(), &host, 503, "has no carrier");
        let sent = |gateway: &Gateway| {
            wait_until("epochs to leave", || {
                gateway.metric("rekeyd_unsent_epochs") == 0.0
            });
            ["rekeyd_epochs_total", "rekeyd_sent_packets_total"].map(|name| gateway.metric(name))
        };
        let before = sent(site.gateway());
        site.rotate();
        assert_eq!(sent(site.gateway()), before);
        assert!(site.gateway().reload().contains("reloaded"));
        host.set_port("up");
        wait_for_health(site.gateway(), &host, 200, "ok");

        host.remove_interface();
        wait_for_health(site.gateway(), &host, 503, "does not exist");
        assert!(site.gateway().reload().contains("reloaded"));
        host.restore_interface();
        wait_for_key_by("multicast", &site, &mut alice);

        // With no group there is nothing to send, and health still follows the link.
        site.control(&["group", "delete", GROUP, "--yes"]);
        host.set_port("down");
        wait_for_health(site.gateway(), &host, 503, "has no carrier");
        host.set_port("up");
        wait_for_health(site.gateway(), &host, 200, "ok");
    }
}

#[test]
fn pipe_keeps_within_the_gateways_mtu() {
    let Some([gateway, first, second]) = hosts() else {
        return;
    };
    second.set_port("mtu 1400");
    second.execute("ip link set net0 mtu 1400");
    let settings = format!("{QUICK}\nmulticast.mtu = 1400");
    let site = Site::on_host(&gateway, gateway.ipv4(), &settings);
    // So that the sender hears no epoch, whose packets would show it the size.
    site.control(&["member", "add", GROUP, "alice", "bob"]);
    let mut bob = site.pipe(Some(&second), "bob");
    let mut alice = site.pipe(Some(&first), "alice");
    let lines: Vec<_> = (0..1000).map(|number| format!("{number:060}")).collect();
    alice.write_line(&lines.join("\n"));
    for line in lines {
        assert_eq!(bob.stdout.line(), line);
    }
}

#[test]
fn member_warns_when_large_epochs_alone_are_dropped() {
    let Some([gateway, host]) = hosts() else {
        return;
    };
    gateway.set_offload(false);
    let site = Site::on_host(&gateway, gateway.ipv4(), "keys.heartbeat = '20ms'");
    let mut alice = site.watch(Some(&host), "alice", &[]);
    host.drop_arriving("ip daddr 224.0.0.0/4 ip length > 1400");
    for verb in ["add", "evict", "add"] {
        site.change(verb, (0..400).step_by(if verb == "add" { 1 } else { 2 }));
        let key = alice.stdout.line_containing(&site.fingerprint());
        assert!(key.contains("catch_up"), "{key}");
    }
    alice.stderr.line_containing("multicast.mtu");
    host.heal();
    wait_until("the warning to be taken back", || {
        site.rotate();
        let log = alice.stderr.so_far();
        log.iter()
            .any(|line| line.contains("epochs arrive whole again"))
    });
}

#[test]
fn member_says_when_it_lives_on_tls_and_goes_back_to_catch_ups() {
    let Some([gateway, host]) = hosts() else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    let mut alice = site.watch(Some(&host), "alice", &[]);
    host.drop_udp(1.0);
    alice.stderr.line_containing("keeping up over TLS");
    host.heal();
    wait_for_key_by("multicast", &site, &mut alice);
    alice.stderr.line_containing("keys come without TLS again");
}
