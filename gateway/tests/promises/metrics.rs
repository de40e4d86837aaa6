//! Every series that the release exports is still there, with its type and its labels.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;

use rekey_testbed::{Etcd, Gateway, free_port};

use crate::release::{current, released, released_and_etcd};
use crate::state::{clustered, wait_until_serving};
use crate::watcher::{Watcher, assert_refused};

/// Labels whose values depend on the run.
const VARYING: [&str; 4] = ["endpoint", "kernel", "transport", "version"];

#[test]
fn gateway_and_agent_keep_their_metrics() {
    let Some(old) = released() else { return };
    assert_kept(
        [old, current()].map(|programs| series(&Gateway::init_by(programs).started(), programs)),
    );
}

#[test]
fn cluster_keeps_its_metrics() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    assert_kept([old, current()].map(|programs| {
        let etcd = Etcd::on_loopback(1);
        let gateway = clustered(Gateway::init_by(programs), "a", &etcd).started();
        wait_until_serving(&gateway, 1);
        series(&gateway, programs)
    }));
}

#[track_caller]
fn assert_kept([before, after]: [BTreeSet<String>; 2]) {
    for expected in [
        "# TYPE rekeyd_epochs_total counter",
        "# TYPE rekeyd_member_epoch gauge",
    ] {
        assert!(before.contains(expected), "{before:#?}");
    }
    let lost: Vec<_> = before.difference(&after).collect();
    assert!(lost.is_empty(), "these are gone: {lost:#?}");
}

/// What a gateway and a member's agent export after a little of each kind of work.
fn series(gateway: &Gateway, programs: &Path) -> BTreeSet<String> {
    gateway.ctl("group create g");
    gateway.ctl("member add g alice");
    let port = free_port();
    let flag = format!("--metrics=127.0.0.1:{port}");
    let mut alice = Watcher::start_with(programs, &gateway.credential("alice"), "g", &[&flag]);
    alice.assert_follows_multicast(gateway);
    assert_refused(programs, &gateway.credential("eve"), "g", 1, "not a member");
    gateway.ctl("credential revoke eve");

    let mut text = gateway.get("/metrics").1;
    let mut agent = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    agent.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    agent.read_to_string(&mut text).unwrap();
    text.lines().filter_map(without_values).collect()
}

fn without_values(line: &str) -> Option<String> {
    if line.starts_with("# TYPE ") {
        return Some(line.to_owned());
    } else if !line.starts_with("rekeyd_") && !line.starts_with("process_") {
        return None;
    }
    let (series, _value) = line.rsplit_once(' ')?;
    let parts = series
        .split(['{', ',', '}'])
        .map(|part| match part.split_once('=') {
            Some((label, _)) if VARYING.contains(&label) => label,
            _ => part,
        });
    Some(parts.collect::<Vec<_>>().join(" "))
}
