//! Pauses, delays and restores do not let an old key outlive its bound.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rekey_testbed::{
    Clocks, Gateway, Need, PATIENCE, Process, Signal, require, wait_for, wait_until,
};
use rekey_wire::sealed::Header;

use super::relay::Relay;
use super::tap::{DATA, ONE_SET, Tap, repeat_late};
use super::{QUICK, epoch, hosts, number, wait_for_key_by};
use crate::site::{GROUP, Site, succeed};

#[test]
fn stopped_pipe_goes_on_under_the_key_that_followed_an_eviction() {
    let Some([gateway, host]) = hosts() else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv4(), ONE_SET);
    site.control(&["member", "add", GROUP, "alice", "mallory"]);
    let (tap, mut alice) = (Tap::open(&gateway, DATA), site.pipe(Some(&host), "alice"));

    alice.signal(Signal::STOP);
    site.control(&["member", "evict", GROUP, "mallory"]);
    alice.write_line("not for mallory");
    thread::sleep(Duration::from_secs(1));
    alice.signal(Signal::CONT);
    let (sealed, _) = wait_for("a sealed datagram", || tap.next());
    assert_eq!(Header::parse(&sealed).unwrap().epoch.0, epoch(&site));
}

#[test]
fn pipe_that_the_kernel_held_up_goes_on_under_the_key_that_followed_an_eviction() {
    let Some([gateway, host]) = hosts().filter(|_| require(Need::Program("cc"))) else {
        return;
    };
    let mut site = Site::on_host(&gateway, gateway.ipv4(), &[ONE_SET, QUICK].join("\n"));
    site.control(&["member", "add", GROUP, "alice", "mallory"]);
    let (tap, clocks) = (Tap::open(&gateway, DATA), Clocks::new());
    let mut alice = Process::spawn(clocks.govern(&mut site.agent(Some(&host), "pipe", "alice")));
    alice.write_line("opens the socket");
    wait_for("a sealed datagram", || tap.next());

    // She looks at her interface twice a second.
    clocks.stall_interface_checks(Duration::from_secs(2));
    thread::sleep(Duration::from_millis(700));
    clocks.stall_interface_checks(Duration::ZERO);
    site.control(&["member", "evict", GROUP, "mallory"]);
    wait_until("the epoch to leave", || {
        site.gateway().metric("rekeyd_unsent_epochs") == 0.0
    });
    thread::sleep(Duration::from_millis(200));
    alice.write_line("not for mallory");
    let (sealed, _) = wait_for("a sealed datagram", || tap.next());
    assert_eq!(Header::parse(&sealed).unwrap().epoch.0, epoch(&site));
}

#[test]
fn delayed_heartbeats_of_an_empty_group_do_not_vouch_for_a_delayed_key() {
    const DELAY: Duration = Duration::from_secs(3);
    let Some([gateway, delayer, host]) = hosts() else {
        return;
    };
    let times = "keys.lifetime = '1s'\nkeys.grace = '100ms'\nengine.interval = '10ms'";
    let site = Site::on_host(
        &gateway,
        gateway.ipv4(),
        &[ONE_SET, QUICK, times].join("\n"),
    );
    // The member hears multicast only as the delayer repeats it.
    host.drop_arriving(&format!("ip saddr {} meta l4proto udp", gateway.ipv4()));
    let mut command = site.agent(Some(&host), "watch", "alice");

    let (done, started) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        let goes_on = || !done.load(Relaxed) && started.elapsed() < PATIENCE;
        let delayer = &delayer;
        scope.spawn(move || repeat_late(delayer, DELAY, || goes_on().then_some(true)));
        thread::sleep(DELAY);
        // Her own enrolment ends the empty epoch, so no rotation comes between the two.
        let mut alice = Process::spawn(&mut command);
        alice.stdout.line();
        host.cut_from(&gateway);
        site.control(&["member", "add", GROUP, "mallory"]);
        let last_shared = epoch(&site);
        site.control(&["member", "evict", GROUP, "mallory"]);

        let expired = format!("epoch {last_shared} has expired");
        alice.stderr.line_containing(&expired);
        done.store(true, Relaxed);
        let keys = alice.stdout.so_far();
        assert!(
            keys.iter().all(|key| !key.contains("multicast")),
            "{keys:?}"
        );
    });
}

pub fn back_up(site: &Site) -> PathBuf {
    let backup = site.path("backup");
    site.control(&["backup", backup.to_str().unwrap()]);
    backup
}

pub fn restore_and_run(gateway: &mut Gateway, backup: &Path) {
    fs::remove_dir_all(gateway.folder().join("state")).unwrap();
    succeed(gateway.command("rekeyd").arg("restore").arg(backup));
    gateway.run();
}

#[test]
fn slow_welcome_after_a_restore_does_not_bring_an_evicted_members_key_back() {
    let Some([gateway, host]) = hosts() else {
        return;
    };
    let mut site = Site::on_host(&gateway, gateway.ipv4(), QUICK);
    site.control(&["member", "add", GROUP, "alice", "mallory"]);
    let (relay, file) = (
        Relay::start(&host, site.address),
        site.credential_file("alice"),
    );
    let credential = fs::read_to_string(&file).unwrap();
    let credential = credential.replace(&site.address.to_string(), &relay.address.to_string());
    fs::write(&file, credential).unwrap();
    let mut alice = site.watch(Some(&host), "alice", &[]);

    // She must not enrol again before she has caught up across the restore.
    alice.signal(Signal::STOP);
    let backup = back_up(&site);
    site.gateway().stop();
    restore_and_run(site.gateway(), &backup);
    relay.hold_welcomes(true);
    alice.signal(Signal::CONT);
    wait_for_key_by("multicast", &site, &mut alice);

    // Silence makes her ask for a welcome.
    host.drop_multicast();
    wait_until("a welcome to be on its way", || relay.held() > 0);
    host.heal();
    site.control(&["member", "evict", GROUP, "mallory"]);
    alice.stdout.line_containing(&site.fingerprint());
    relay.hold_welcomes(false);
    wait_until("the welcome to arrive", || relay.held() == 0);
    wait_for_key_by("multicast", &site, &mut alice);
    let keys = alice.stdout.so_far();
    assert!(
        keys.is_sorted_by_key(|key| number(key, "epoch")),
        "{keys:#?}"
    );
}

#[test]
fn restored_copy_on_the_same_network_leaves_members_in_peace_once_it_is_gone() {
    const ANSWERED: &str = "rekeyd_catch_ups_total{result=\"answered\"}";
    let Some([gateway, other, host]) = hosts() else {
        return;
    };
    let mut site = Site::on_host(&gateway, gateway.ipv4(), "");
    let mut alice = site.watch(Some(&host), "alice", &[]);
    let mut copy = Gateway::init_on(&other).like(site.gateway());
    restore_and_run(&mut copy, &back_up(&site));
    copy.ctl(&format!("group rotate {GROUP}"));
    site.gateway().wait_for_metric(ANSWERED, 1.0);
    copy.kill();

    let before = site.gateway().metric(ANSWERED);
    thread::sleep(Duration::from_secs(2));
    let catch_ups = site.gateway().metric(ANSWERED) - before;
    assert!(catch_ups <= 3.0, "{catch_ups}");
    wait_for_key_by("multicast", &site, &mut alice);
}
