//! `rekey-member pipe` between real processes.

use std::fs::{self, File};
use std::process::Stdio;

use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use rekey_member::probe::Faults;
use rekey_testbed::{Host, Need, Network, Process, Signal, require, wait_until};
use rekey_transport::{Family, multicast_socket};

use crate::site::{GROUP, Site, succeed};

fn three_talk_until_one_is_evicted(site: &Site, hosts: [Option<&Host>; 3]) {
    site.control(&["member", "add", GROUP, "alice", "bob", "carol"]);
    let [mut alice, mut bob, mut carol] =
        [0, 1, 2].map(|n| site.pipe(hosts[n], ["alice", "bob", "carol"][n]));
    alice.write_line("from alice");
    assert_eq!([bob.stdout.line(), carol.stdout.line()], ["from alice"; 2]);
    carol.write_line("from carol");
    assert_eq!([alice.stdout.line(), bob.stdout.line()], ["from carol"; 2]);

    site.control(&["member", "evict", GROUP, "carol"]);
    assert_eq!(carol.wait().code(), Some(3));
    alice.write_line("after the eviction");
    assert_eq!(bob.stdout.line(), "after the eviction");
    assert_eq!(carol.stdout.rest(), [""; 0]);
}

#[test]
fn three_members_talk_on_loopback_until_one_is_evicted() {
    three_talk_until_one_is_evicted(&Site::on_loopback(""), [None; 3]);
}

#[test]
fn three_members_talk_across_namespaces_until_one_is_evicted() {
    if !require(Need::Namespaces) {
        return;
    }
    let network = Network::new();
    let [gateway, members @ ..] = [(); 4].map(|()| network.host());
    for site in [
        Site::on_host(&gateway, gateway.ipv4(), ""),
        Site::on_host(&gateway, gateway.ipv6(), ""),
    ] {
        three_talk_until_one_is_evicted(&site, members.each_ref().map(Some));
    }
}

#[test]
fn long_lines_and_binary_data_pass_unchanged() {
    let site = Site::on_loopback("");
    // Small enough for a default socket buffer, so that a stalled receiver loses none of it.
    let mut input = vec![b'x'; 80_000];
    StdRng::seed_from_u64(1).fill_bytes(&mut input[..10_000]);
    fs::write(site.path("input"), &input).unwrap();
    // The shell redirects, and `exec` leaves the pipe as the process that the test bed ends.
    let listen = site.agent(None, "pipe", "bob");
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", r#"exec "$@" < /dev/null > "$0""#])
        .arg(site.path("output"));
    let mut bob = Process::spawn(shell.arg(listen.get_program()).args(listen.get_args()));
    bob.stderr.line_containing("piping through");

    let stdin = Stdio::from(File::open(site.path("input")).unwrap());
    assert_eq!(succeed(site.agent(None, "pipe", "alice").stdin(stdin)), "");
    let output = || fs::read(site.path("output")).unwrap();
    wait_until("all of the input to come out", || {
        output().len() >= input.len()
    });
    assert!(output() == input);
    assert_eq!(bob.exit_status(), None, "with an empty stdin it listens");
}

#[test]
fn datagram_that_overtakes_its_key_is_held_and_junk_is_ignored() {
    if !require(Need::Namespaces) || !require(Need::Program("nft")) {
        return;
    }
    let network = Network::new();
    let [gateway, host] = [(); 2].map(|()| network.host());
    let site = Site::on_host(
        &gateway,
        gateway.ipv4(),
        "keys.activation = '0s'\nkeys.heartbeat = '100ms'",
    );
    let alice = site.probe(Some(&host), "alice", Faults::default());
    let mut bob = site.pipe(Some(&host), "bob");
    let socket = host
        .run(|| multicast_socket(Host::INTERFACE, Family::V4, 1))
        .unwrap();

    // Only Alice is awake to fetch the key that their host missed.
    bob.signal(Signal::STOP);
    host.partition();
    site.rotate();
    wait_until("Alice to ask", || {
        alice.member.counters().catch_up_requests > 0
    });
    host.heal();
    site.wait_in_step([&alice.member]);

    let [first, second] =
        ["first\n", "second\n"].map(|line| alice.member.seal(line.as_bytes()).unwrap());
    for datagram in [&first, &first, &first[..first.len() - 1], b"", &second] {
        socket
            .send_to(datagram, alice.member.data_address())
            .unwrap();
    }
    bob.signal(Signal::CONT);
    assert_eq!([bob.stdout.line(), bob.stdout.line()], ["first", "second"]);
}
