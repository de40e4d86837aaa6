//! Links that change, fill up or stop while a sender runs.

use std::sync::Arc;

use rekey_testbed::{Host, Network, wait_until};
use rekey_transport::{Error, Sender, Transport};

use crate::log::logged;
use crate::traffic::*;

#[test]
fn failed_segmentation_loses_no_packet_unless_uring_was_named() {
    if !can_run(&[]) {
        return;
    }
    let [gateway, member] = Network::pair();
    for to in groups() {
        let listener = member.run(|| listen(Host::INTERFACE, to));
        // The short packets go out before, between and after the sends that are refused.
        let bursts = [300, 1400, 301, 1401, 302].map(|size| burst(to, size * 10, size));
        gateway.execute("ip link set net0 mtu 1500");
        gateway.run(|| {
            let [mut auto, mut plain, mut uring] =
                [Transport::Auto, Transport::Plain, Transport::Uring]
                    .map(|transport| Sender::open(&on_host(transport, to)).unwrap());
            auto.send(&bursts).unwrap();
            expect(&listener, &bursts);
            assert_eq!(auto.name(), "uring");

            // The kernel fragments a single packet that is too large, but not a segmented one.
            gateway.execute("ip link set net0 mtu 1300");
            for (sender, news) in [
                (&mut auto, "falling back to plain"),
                (&mut plain, "one by one"),
            ] {
                let log = logged(|| {
                    for _ in 0..2 {
                        sender.send(&bursts).unwrap();
                        expect(&listener, &bursts);
                    }
                });
                assert!(log.contains("UDP segmentation failed"), "{log}");
                assert_eq!(log.matches(news).count(), 1, "{log}");
                assert_eq!(sender.name(), "plain");
            }
            let message = uring.send(&bursts).unwrap_err().to_string();
            assert!(message.starts_with("transport uring cannot be used: UDP segmentation failed"));
        });
    }
}

#[test]
fn slow_link_is_waited_for() {
    if !can_run(&["tc"]) {
        return;
    }
    let [gateway, member] = Network::pair();
    // A short queue overflows (ENOBUFS); behind a long one the socket's buffer fills (EAGAIN).
    for (limit, count, each) in [("150kb", 15, 42), ("20mb", 70, 42), ("20kb", 300, 1)] {
        gateway.execute(&format!(
            "tc qdisc replace dev net0 root tbf rate 200mbit burst 70kb limit {limit}"
        ));
        for (to, transport) in groups()
            .into_iter()
            .flat_map(|to| [(to, Transport::Plain), (to, Transport::Uring)])
        {
            println!("{transport} to {to}, queue of {limit}");
            let listener = member.run(|| listen(Host::INTERFACE, to));
            let bursts = vec![burst(to, each * 1400, 1400); count];
            send_from(&gateway, &on_host(transport, to), &bursts);
            expect(&listener, &bursts);
        }
    }
}

#[test]
fn stuck_link_fails_the_send_and_the_sender_recovers() {
    if !can_run(&["tc"]) {
        return;
    }
    let stick = |transport, queue: &str| {
        let [gateway, member] = Network::pair();
        let [to, _] = groups();
        gateway.run(|| {
            let mut sender = Sender::open(&on_host(transport, to)).unwrap();
            gateway.execute(&format!("tc qdisc add dev net0 root {queue}"));
            let flood = [burst(address("239.77.9.9", 9), 4_000_000, 1400)];
            assert!(matches!(sender.send(&flood), Err(Error::Stalled)));
            assert_eq!(Arc::strong_count(&flood[0].buffer), 1);

            gateway.execute("tc qdisc delete dev net0 root");
            let listener = member.run(|| listen(Host::INTERFACE, to));
            let bursts = assorted(to, 1400);
            sender.send(&bursts).unwrap();
            expect(&listener, &bursts);
        });
    };
    std::thread::scope(|scope| {
        for transport in [Transport::Plain, Transport::Uring] {
            for queue in ["pfifo limit 0", "tbf rate 8kbit burst 70kb limit 20mb"] {
                scope.spawn(move || stick(transport, queue));
            }
        }
    });
}

#[test]
fn sender_fails_while_its_interface_is_down_and_then_goes_on() {
    if !can_run(&[]) {
        return;
    }
    let [gateway, member] = Network::pair();
    let [to, _] = groups();
    let listener = member.run(|| listen(Host::INTERFACE, to));
    let (bursts, unheard) = (
        assorted(to, 1400),
        [burst(address("239.77.9.9", 9), 2800, 1400)],
    );
    for transport in NAMED {
        gateway.run(|| {
            let settings = on_host(transport, to);
            let mut sender = Sender::open(&settings).unwrap();
            gateway.execute("ip link set net0 down");
            assert!(matches!(settings.check(), Err(Error::InterfaceDown(_))));
            for _ in 0..2 {
                assert!(sender.send(&unheard).is_err(), "{transport}");
            }
            gateway.execute("ip link set net0 up");
            wait_until("the link", || {
                gateway.execute("ip link show net0").contains("state UP")
            });
            sender.send(&bursts).unwrap();
            expect(&listener, &bursts);
        });
    }
}

#[test]
fn xdp_reports_frames_that_the_device_drops() {
    if !can_run(&[]) {
        return;
    }
    let [gateway, member] = Network::pair();
    let [to, _] = groups();
    gateway.run(|| {
        let mut sender = Sender::open(&on_host(Transport::Xdp, to)).unwrap();
        member.execute("ip link set net0 down");
        let message = sender.send(&assorted(to, 1400)).unwrap_err().to_string();
        assert!(message.contains("the device dropped a frame"), "{message}");
    });
}
