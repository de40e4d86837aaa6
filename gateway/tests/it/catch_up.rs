//! The catch-up server, asked over real UDP.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use rekey_testbed::{Gateway, PATIENCE, wait_until};
use rekey_wire::catch_up::{Answer, MAX_BYTES, Query};
use rekey_wire::{GroupId, Welcome};

use crate::caller::{join, load, with_open_group};

fn results(result: &str) -> String {
    format!("rekeyd_catch_ups_total{{result=\"{result}\"}}")
}

fn query(welcome: &Welcome, group: GroupId) -> Query {
    let standing = &welcome.standing;
    Query::new(
        group,
        standing.epoch,
        &standing.keyring,
        standing.keyring.height(),
        rand::random(),
    )
}

/// It hears only what comes from `gateway`.
fn socket(from: &str, gateway: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind((from, 0)).unwrap();
    socket.connect(gateway).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn ask(socket: &UdpSocket, welcome: &Welcome) -> Answer {
    let query = query(welcome, welcome.group);
    socket.send(query.datagram()).unwrap();
    let mut reply = [0; MAX_BYTES];
    let length = socket.recv(&mut reply).unwrap();
    assert!(length <= query.datagram().len());
    query.open(&reply[..length], &welcome.public_key).unwrap()
}

#[test]
fn member_gets_its_current_path_until_it_is_evicted() {
    let gateway = with_open_group(Gateway::init());
    let welcome = join(&load(gateway.credential("ann"))).unwrap();
    let socket = socket("127.0.0.1", gateway.address);
    let epoch = gateway.json("group rotate g")["epoch"].clone();
    assert!(
        matches!(ask(&socket, &welcome), Answer::Current(standing) if standing.epoch.0 == epoch)
    );
    gateway.ctl("member evict g ann");
    assert!(matches!(ask(&socket, &welcome), Answer::NotRecognised));
    gateway.ctl("member add g bob");
    assert!(matches!(ask(&socket, &welcome), Answer::NotRecognised));
    gateway.wait_for_metric(&results("refused"), 2.0);
    assert_eq!(gateway.metric(&results("answered")), 1.0);
}

#[test]
fn junk_and_requests_for_other_groups_get_no_reply() {
    let gateway = with_open_group(Gateway::init());
    let welcome = join(&load(gateway.credential("ann"))).unwrap();
    let socket = socket("127.0.0.1", gateway.address);
    let good = query(&welcome, welcome.group).datagram().to_vec();
    for junk in [
        &[][..],
        &good[..60],
        &[0x55; 500],
        &[&good[..], &[0; MAX_BYTES]].concat(),
    ] {
        socket.send(junk).unwrap();
    }
    socket.send(query(&welcome, GroupId(1)).datagram()).unwrap();
    gateway.wait_for_metric(&results("malformed"), 4.0);
    gateway.wait_for_metric(&results("not_served"), 1.0);
    // A reply to any of those would come first, and fail to open.
    assert!(matches!(ask(&socket, &welcome), Answer::Current(_)));
}

#[test]
fn flooding_source_is_limited_and_others_are_still_answered() {
    let mut gateway = with_open_group(Gateway::init());
    gateway.set("catch_up.per_source_per_second", "5");
    gateway.reload();
    let welcome = join(&load(gateway.credential("ann"))).unwrap();
    let (flooder, began) = (socket("127.0.0.2", gateway.address), Instant::now());
    for _ in 0..100 {
        flooder
            .send(query(&welcome, welcome.group).datagram())
            .unwrap();
    }
    let count = |result| gateway.metric(&results(result));
    wait_until("the flood to be dealt with", || {
        count("answered") + count("source_limited") == 100.0
    });
    assert!(
        (5.0..=5.0 * (began.elapsed() + Duration::from_secs(1)).as_secs_f64())
            .contains(&count("answered"))
    );
    assert!(matches!(
        ask(&socket("127.0.0.3", gateway.address), &welcome),
        Answer::Current(_)
    ));
}

/// In a namespace, so that the wildcard address is not opened on the machine itself.
#[test]
fn wildcard_listener_replies_from_the_address_that_was_asked() {
    if !rekey_testbed::require(rekey_testbed::Need::Namespaces) {
        return;
    }
    let host = rekey_testbed::Network::new().host();
    let gateway = Gateway::init_on(&host).with("enrolment.listen", "['0.0.0.0:7700', '[::]:7700']");
    let gateway = with_open_group(gateway);
    let credential = load(gateway.credential("ann"));
    assert_eq!(credential.gateways()[0], format!("{}:7700", host.ipv4()));
    host.run(|| {
        let welcome = join(&credential).unwrap();
        for (from, to) in [
            ("127.0.0.1", "127.0.0.9".parse().unwrap()),
            ("::1", host.ipv6().into()),
        ] {
            let socket = socket(from, SocketAddr::new(to, 7700));
            assert!(matches!(ask(&socket, &welcome), Answer::Current(_)));
        }
        let broadcaster = UdpSocket::bind("127.0.0.1:0").unwrap();
        broadcaster.set_broadcast(true).unwrap();
        broadcaster
            .send_to(
                query(&welcome, welcome.group).datagram(),
                "127.255.255.255:7700",
            )
            .unwrap();
    });
    gateway.wait_for_metric(&results("malformed"), 1.0);
}
