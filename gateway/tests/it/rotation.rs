//! `rekeyd rotate-key`, killed at random, and secrets that come as systemd credentials.
//!
//! `REKEYD_KILLS=N` sets how often each rotation is killed.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rekey_testbed::{Gateway, Process, wait_until};

use crate::caller::{assert_fails, join, load, with_open_group};
use crate::probes::{Probe, client, group_name, listed, runtime};
use crate::stream::Stream;

pub fn kills() -> usize {
    std::env::var("REKEYD_KILLS").map_or(5, |count| count.parse().unwrap())
}

pub fn rekeyd(gateway: &Gateway, line: &str) -> Command {
    let mut command = gateway.command("rekeyd");
    command.current_dir(gateway.folder()).args(line.split(' '));
    command
}

fn run(gateway: &Gateway, line: &str) -> Output {
    rekeyd(gateway, line).output().unwrap()
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// How long the command takes.
pub fn timed(command: &mut Command) -> Duration {
    let began = Instant::now();
    succeed(command);
    began.elapsed()
}

/// Kills it at a random point of its usual time. The last steps are the shortest, so they get more.
pub fn kill_within(command: &mut Command, usual: Duration) {
    let _process = Process::spawn(command);
    std::thread::sleep(usual.mul_f64(1.1 * rand::random::<f64>().sqrt()));
}

pub fn read(gateway: &Gateway, file: &str) -> String {
    fs::read_to_string(gateway.folder().join(file)).unwrap()
}

/// A group `g` whose snapshot and log are large enough to take a while.
pub fn fill(gateway: &Gateway) {
    gateway.ctl("group create g");
    let names: Vec<_> = (0..20_000).map(|number| format!("m{number}")).collect();
    (runtime().block_on(client(gateway).change(&group_name("g"), &[""; 0], &names))).unwrap();
    gateway.ctl("credential revoke m7");
}

/// What no rotation may change.
pub fn contents(gateway: &Gateway) -> impl PartialEq + std::fmt::Debug + use<> {
    let (group, status) = (gateway.json("group show g"), gateway.json("status"));
    let fields = ["id", "epoch", "members", "fingerprint"].map(|field| group[field].clone());
    (
        fields,
        status["revocations"].clone(),
        listed(gateway, "g").len(),
    )
}

/// Evicts a name, and gives the stream time to move to the new key.
pub fn evict_under(stream: &mut Stream, gateway: &Gateway, name: &str) {
    gateway.ctl(&format!("member evict g {name}"));
    (0..8).for_each(|_| stream.wait_for_more());
}

#[test]
fn master_key_is_rotated_under_kills_while_a_stream_runs() {
    let mut gateway = Gateway::start();
    fill(&gateway);
    let mut stream = Stream::start(&gateway, "g");
    let (before, first_key) = (contents(&gateway), read(&gateway, "master.key"));
    assert_fails(run(&gateway, "rotate-key master"), 1, "in use");
    gateway.kill();
    let usual = timed(&mut rekeyd(&gateway, "rotate-key master"));

    for _ in 0..kills() {
        kill_within(&mut rekeyd(&gateway, "rotate-key master"), usual);
        gateway.run();
        assert_eq!(contents(&gateway), before);
        gateway.kill();
    }
    succeed(&mut rekeyd(&gateway, "rotate-key master"));
    gateway.run();
    assert_eq!(contents(&gateway), before);
    evict_under(&mut stream, &gateway, "m1");
    stream.assert_nothing_lost();

    gateway.kill();
    assert_eq!(
        fs::read_dir(gateway.folder().join("state"))
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().path().is_dir())
            .count(),
        0
    );
    fs::write(gateway.folder().join("master.key"), first_key).unwrap();
    assert_fails(run(&gateway, "run"), 1, "wrong master key");
}

#[test]
fn signing_key_is_rotated_under_kills_while_a_stream_runs() {
    let mut gateway = Gateway::init().with("keys.heartbeat", "'200ms'").started();
    fill(&gateway);
    let mut stream = Stream::start(&gateway, "g");
    let credential = load(gateway.credential("m0"));
    let (before, first_key) = (contents(&gateway), join(&credential).unwrap().public_key);
    let usual = timed(&mut rekeyd(&gateway, "rotate-key signing"));
    assert_eq!(join(&credential).unwrap().public_key, first_key);

    for _ in 0..kills() {
        kill_within(&mut rekeyd(&gateway, "rotate-key signing"), usual);
        gateway.run();
        assert_eq!(contents(&gateway), before);
    }
    let told = succeed(&mut rekeyd(&gateway, "rotate-key signing"));
    gateway.run();
    gateway.wait_for_metric("rekeyd_enrolments_total{action=\"resume\"}", 2.0);
    let last_key = join(&credential).unwrap().public_key;
    assert!(last_key != first_key && told.contains(&hex::encode(last_key.0)));
    evict_under(&mut stream, &gateway, "m1");
    stream.assert_nothing_lost();
}

#[test]
fn an_old_backup_names_its_key_and_is_restored_under_the_new_one() {
    let mut gateway = with_open_group(Gateway::init());
    gateway.ctl("member add g ann");
    gateway.ctl(&format!("backup {}/backup", gateway.folder().display()));
    gateway.kill();
    let old_key = read(&gateway, "master.key");
    let told = succeed(&mut rekeyd(&gateway, "rotate-key master"));
    let old_id = &told.split_once("the old key, ").unwrap().1[..16];
    let kept = format!("master.key.{old_id}");
    assert_eq!(read(&gateway, &kept), old_key);
    succeed(&mut rekeyd(&gateway, "restore backup"));

    fs::rename(gateway.folder().join(kept), gateway.folder().join("safe")).unwrap();
    assert_fails(
        run(&gateway, "restore backup"),
        2,
        &format!("was made under key {old_id}"),
    );
    let wrong = run(&gateway, "restore backup --backup-key signing.key");
    assert_fails(wrong, 2, "wrong master key");
    succeed(&mut rekeyd(&gateway, "restore backup --backup-key safe"));
    gateway.run();
    assert_eq!(Vec::from_iter(listed(&gateway, "g")), ["ann"]);
}

#[test]
fn a_key_keeps_its_mode_and_its_link_and_a_bad_new_key_changes_nothing() {
    let mut gateway = Gateway::init();
    let [link, file] = ["master.key", "real.key"].map(|name| gateway.folder().join(name));
    fs::rename(&link, &file).unwrap();
    symlink(&file, &link).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    let old_key = read(&gateway, "master.key");
    for (new_key, cause) in [
        ("ca.crt", "64 hexadecimal digits"),
        ("absent", "cannot read"),
    ] {
        let line = format!("rotate-key master --new-key {new_key}");
        assert_fails(run(&gateway, &line), 2, cause);
    }
    assert_eq!(read(&gateway, "master.key"), old_key);

    succeed(&mut rekeyd(&gateway, "rotate-key master"));
    assert!(link.is_symlink() && read(&gateway, "master.key") != old_key);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    gateway.run();
}

#[test]
fn all_three_secrets_come_from_credentials_and_are_rotated_there() {
    let (mut gateway, passed) = (Gateway::init(), tempfile::tempdir().unwrap());
    let pass = |gateway: &Gateway, file: &str, name: &str| {
        fs::rename(gateway.folder().join(file), passed.path().join(name)).unwrap();
    };
    let with_credentials = |gateway: &Gateway, line: &str| {
        let mut command = rekeyd(gateway, line);
        command.env("CREDENTIALS_DIRECTORY", Path::new(passed.path()));
        command
    };
    gateway.set("pki.ca_key_credential", "'authority'");
    pass(&gateway, "master.key", "master.key");
    pass(&gateway, "signing.key", "signing.key");
    pass(&gateway, "ca.key", "authority");
    gateway.run_as(&mut with_credentials(&gateway, "run"));
    gateway.ctl("group create g --open");
    let runtime = runtime();
    let mut ann = Probe::enrol(&runtime, &gateway, "g", "ann");
    gateway.kill();

    for key in ["master", "signing"] {
        let refused = with_credentials(&gateway, &format!("rotate-key {key}")).output();
        assert_fails(refused.unwrap(), 2, "--new-key");
        let new_key = hex::encode(rand::random::<[u8; 32]>());
        fs::write(gateway.folder().join("new"), new_key).unwrap();
        // A second run finds the work done.
        for _ in 0..2 {
            let line = format!("rotate-key {key} --new-key new");
            assert!(succeed(&mut with_credentials(&gateway, &line)).contains("credential"));
        }
        pass(&gateway, "new", &format!("{key}.key"));
    }
    gateway.run_as(&mut with_credentials(&gateway, "run"));
    gateway.ctl("group rotate g");
    ann.wait_in_step(&gateway);
}

#[test]
fn a_restore_with_new_individual_keys_shuts_out_a_stolen_one() {
    let (runtime, gateway) = (runtime(), Gateway::init().with("keys.heartbeat", "'200ms'"));
    let mut gateway = with_open_group(gateway);
    let mut ann = Probe::enrol(&runtime, &gateway, "g", "ann");
    let credential = load(gateway.credential("ann"));
    let individual = || {
        join(&credential)
            .unwrap()
            .standing
            .keyring
            .individual()
            .clone()
    };
    let stolen = individual();
    gateway.ctl(&format!("backup {}/backup", gateway.folder().display()));

    for (line, is_kept) in [
        ("restore backup", true),
        ("restore backup --new-individual-keys", false),
    ] {
        gateway.kill();
        succeed(&mut rekeyd(&gateway, line));
        gateway.run();
        ann.wait_in_step(&gateway);
        assert_eq!(individual() == stolen, is_kept);
    }
    wait_until("ann to have enrolled again", || {
        ann.member.counters().reenrolments > 0
    });
}
