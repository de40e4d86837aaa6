//! Suspensions, and wall clocks that are wrong or get set.

use std::fs;
use std::time::{Duration, SystemTime};

use rekey_testbed::{Clocks, Etcd, Gateway, Need, Process, Signal, require, wait_until};

use super::{epoch, number};
use crate::site::Site;

const HOUR: Duration = Duration::from_secs(3600);
const DAY_SECONDS: i64 = 86_400;

fn clocks() -> Option<Clocks> {
    require(Need::Program("cc")).then(Clocks::new)
}

fn run_by(clocks: &Clocks, gateway: &mut Gateway) {
    gateway.run_as(clocks.govern(gateway.command("rekeyd").arg("run")));
}

#[test]
fn members_key_ages_during_a_suspension() {
    let Some(clocks) = clocks() else { return };
    let mut site = Site::on_loopback("");
    let (file, mut command) = (site.path("key"), site.agent(None, "watch", "alice"));
    let mut alice = Process::spawn(clocks.govern(command.arg("--key-file").arg(&file)));
    alice.stdout.line();
    site.gateway().kill();
    assert!(file.exists());
    clocks.suspend(HOUR);
    alice.stderr.line_containing("has expired and is dropped");
    wait_until("the key file to go", || !file.exists());
}

#[test]
fn json_key_file_says_when_its_key_expires_by_the_wall_clock_as_it_is_set() {
    let Some(clocks) = clocks() else { return };
    let site = Site::on_loopback("");
    let (file, mut command) = (site.path("key"), site.agent(None, "watch", "alice"));
    command
        .args(["--key-format", "json", "--key-file"])
        .arg(&file);
    let mut alice = Process::spawn(clocks.govern(&mut command));
    alice.stdout.line();
    let hours_left = || {
        let expiry = number(&fs::read_to_string(&file).unwrap(), "expires_unix_ms");
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        ((Duration::from_millis(expiry) - now).div_duration_f64(HOUR) * 10.0).round() / 10.0
    };
    assert_eq!(hours_left(), 1.0);
    clocks.set_wall(DAY_SECONDS);
    wait_until("the expiry to follow the clock", || hours_left() == 25.0);
}

#[test]
fn gateways_key_ages_during_a_suspension() {
    let Some(clocks) = clocks() else { return };
    let mut site = Site::on_loopback("");
    run_by(&clocks, site.gateway());
    site.change("add", 0..1);
    let before = epoch(&site);
    clocks.suspend(HOUR);
    wait_until("the key to be replaced", || epoch(&site) > before);
}

#[test]
fn lease_ages_during_a_suspension() {
    let Some(clocks) = clocks().filter(|_| require(Need::Program("etcd"))) else {
        return;
    };
    let mut etcd = Etcd::on_loopback(1);
    let gateway = Gateway::init().in_cluster("a", &etcd.endpoints());
    let mut gateway = gateway.with("cluster.lease", "'5m'");
    run_by(&clocks, &mut gateway);
    etcd.signal(0, Signal::STOP);
    assert_eq!(gateway.get("/readyz").0, 200);
    clocks.suspend(HOUR);
    assert_eq!(gateway.get("/readyz").0, 503);
    wait_until("the metrics to show it", || {
        gateway.metric("rekeyd_cluster_lease_valid") == 0.0
    });
}

#[test]
fn member_waits_for_its_wall_clock_to_be_set() {
    let Some(clocks) = clocks() else { return };
    let site = Site::on_loopback("");
    clocks.set_wall(200 * 365 * DAY_SECONDS);
    let mut command = site.agent(None, "watch", "alice");
    let mut alice = Process::spawn(clocks.govern(command.args(["--timeout", "60"])));
    alice.stderr.line_containing("clock");
    clocks.set_wall(0);
    alice.stdout.line_containing("enrolment");
}

#[test]
fn gateway_serves_once_a_wall_clock_that_was_wrong_at_its_start_is_set() {
    let Some(clocks) = clocks() else { return };
    let mut site = Site::on_loopback("");
    site.credential_file("alice");
    for days in [3, -3, 200 * 365] {
        clocks.set_wall(days * DAY_SECONDS);
        let gateway = site.gateway();
        gateway.spawn_as(clocks.govern(gateway.command("rekeyd").arg("run")));
        let log = &mut gateway.process().stderr;
        log.line_containing(if days > 3 { "waiting" } else { "version" });
        clocks.set_wall(0);
        site.watch(None, "alice", &[]);
    }
}
