//! `rekeyd run` as a service: signals, reloads, health and what it tells systemd.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rekey_testbed::{Gateway, PATIENCE, Process, Signal, wait_until};

use crate::caller::{assert_fails, join, load, rekeyd, with_open_group};

#[test]
fn sigterm_finishes_the_epoch_in_hand_and_answers_its_caller() {
    let mut gateway = with_open_group(Gateway::init().with("engine.interval", "'60s'"));
    gateway.set("engine.batch", "2");
    gateway.reload();
    gateway.ctl("member add g ann bob");
    let mut caller = Process::spawn(
        gateway
            .command("rekeyctl")
            .args(["member", "add", "g", "cy"]),
    );
    wait_until("the change to be queued", || {
        gateway.json("status")["queued"] == 1
    });
    assert_eq!(gateway.stop().code(), Some(0));
    assert_eq!(caller.stdout.line(), "cy: added");
    assert!(!gateway.folder().join("admin.sock").exists());
    gateway.run();
    assert_eq!(gateway.ctl("member list g"), "ann\nbob\ncy\n");
}

#[test]
fn reload_applies_what_it_can_names_the_rest_and_survives_a_bad_config() {
    let mut gateway = with_open_group(Gateway::init());
    let ann = load(gateway.credential("ann"));
    let grace = || join(&ann).unwrap().timing.grace;
    gateway.set("keys.grace", "'7s'");
    gateway.set("multicast.ttl", "4");
    gateway.process().signal(Signal::HUP);
    assert!(
        gateway
            .process()
            .stderr
            .line_containing("need a restart")
            .ends_with("restart: multicast.ttl")
    );
    assert!(
        gateway
            .process()
            .stderr
            .line_containing("reloaded")
            .ends_with("applied=\"keys.grace\"")
    );
    assert_eq!(grace(), Duration::from_secs(7));

    gateway.set("keys.grace", "'9s'");
    for (key, value) in [("pki.ca", "'absent.crt'"), ("log.level", "not toml")] {
        gateway.set(key, value);
        assert!(gateway.reload().contains("reload refused"));
        assert_eq!(grace(), Duration::from_secs(7));
        assert_eq!(gateway.json("status")["members"], 1);
    }
    assert_eq!(gateway.metric("rekeyd_config_last_reload_successful"), 0.0);
}

#[test]
fn systemd_hears_each_phase_and_passes_the_master_key() {
    let mut gateway = Gateway::init();
    let credentials = tempfile::tempdir().unwrap();
    fs::rename(
        gateway.folder().join("master.key"),
        credentials.path().join("master.key"),
    )
    .unwrap();
    assert_fails(rekeyd(&gateway, "run"), 2, "store.master_key");

    let address = credentials.path().join("notify");
    let systemd = UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let expect = |words: &str| {
        let mut message = [0; 512];
        wait_until(words, || {
            let length = systemd.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..length]).contains(words)
        });
    };
    let mut command = gateway.command("rekeyd");
    command
        .arg("run")
        .env("NOTIFY_SOCKET", &address)
        .env("WATCHDOG_USEC", "1000000");
    gateway.run_as(command.env("CREDENTIALS_DIRECTORY", credentials.path()));
    expect("READY=1");
    expect("WATCHDOG=1");
    gateway.ctl("group create g");
    expect("STATUS=groups: 1");
    gateway.process().signal(Signal::HUP);
    expect("RELOADING=1\nMONOTONIC_USEC=");
    expect("READY=1");
    gateway.process().signal(Signal::TERM);
    expect("STOPPING=1");
}

#[test]
fn running_gateway_is_healthy_and_leaves_no_core_dump() {
    let mut gateway = Gateway::start();
    assert_eq!(
        ["/healthz", "/readyz", "/other"].map(|path| gateway.get(path).0),
        [200, 200, 404]
    );
    let limits = fs::read_to_string(format!("/proc/{}/limits", gateway.process().id())).unwrap();
    let core = limits
        .lines()
        .find(|line| line.starts_with("Max core file size"))
        .unwrap();
    assert_eq!(
        core.split_whitespace().skip(4).take(2).collect::<Vec<_>>(),
        ["0", "0"]
    );
}

#[test]
fn second_gateway_is_refused_and_the_first_is_undisturbed() {
    let first = Gateway::start();
    assert_fails(rekeyd(&first, "run"), 1, "in use by another rekeyd");

    let second = Gateway::init();
    second.set(
        "admin.socket",
        &format!("{:?}", first.folder().join("admin.sock")),
    );
    assert_fails(
        rekeyd(&second, "run"),
        1,
        "another gateway is listening there",
    );
    second.set("admin.socket", "'ca.key'");
    assert_fails(rekeyd(&second, "run"), 1, "other than a socket");
    let _taken = TcpListener::bind(second.address).unwrap();
    assert_fails(
        rekeyd(&second, "run"),
        1,
        &format!("enrolment.listen: cannot listen on {}", second.address),
    );
    first.ctl("status");
}
