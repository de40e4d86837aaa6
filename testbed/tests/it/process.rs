//! Child processes and ports.

use std::collections::HashSet;
use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rekey_testbed::{Need, Process, free_port};

#[test]
fn child_is_read_line_by_line_and_ends_with_its_input() {
    let mut cat = Process::spawn(&mut Command::new("cat"));
    assert_eq!(cat.stdout.line_within(Duration::from_millis(10)), None);
    cat.write_line("one\ntwo\nthree");
    assert_eq!(cat.stdout.line_containing("tw"), "two");
    cat.close_stdin();
    assert!(cat.wait().success());
    assert_eq!(cat.stdout.rest(), ["three"]);
    assert_eq!(cat.stdout.so_far(), ["one", "two", "three"]);
}

#[test]
fn child_ends_when_signalled_or_dropped() {
    let [mut signalled, dropped] = [(); 2].map(|()| Process::spawn(&mut Command::new("cat")));
    assert_eq!(signalled.terminate().code(), None);
    let entry = format!("/proc/{}", dropped.id());
    assert!(Path::new(&entry).exists());
    drop(dropped);
    assert!(!Path::new(&entry).exists());
}

#[test]
fn free_ports_differ_and_can_be_bound() {
    let ports: HashSet<u16> = (0..20).map(|_| free_port()).collect();
    assert_eq!(ports.len(), 20);
    for port in ports {
        TcpListener::bind(("127.0.0.1", port)).unwrap();
        UdpSocket::bind(("127.0.0.1", port)).unwrap();
    }
}

#[test]
fn missing_program_is_named() {
    assert_eq!(Need::Program("cat").missing(), None);
    let reason = Need::Program("rekey-absent").missing().unwrap();
    assert_eq!(reason, "needs `rekey-absent` on PATH");
}
