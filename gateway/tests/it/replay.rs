//! `rekeyd restore --replay`: whoever was shut out after a backup stays out after its restore.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;

use rekey_testbed::{Etcd, Gateway, wait_until};
use rekey_wire::Refusal;
use rekey_wire::enrol::{Action, Reply, Request};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::caller::{exchange, load, tls};
use crate::cluster::fleet::{Fleet, assert_fails, turn};
use crate::probes::{Probe, client, group_name, listed, runtime};

const EVICTIONS: usize = 100_000;

fn restore(gateway: &Gateway, arguments: &str) -> Output {
    let mut command = gateway.command("rekeyd");
    command
        .current_dir(gateway.folder())
        .args(["restore", "backup"]);
    command.args(arguments.split_whitespace()).output().unwrap()
}

/// What a restore that succeeds prints to stdout and to stderr.
#[track_caller]
fn restored(gateway: &Gateway, arguments: &str) -> String {
    let output = restore(gateway, arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn back_up(gateway: &Gateway) {
    gateway.ctl(&format!(
        "backup {}",
        gateway.folder().join("backup").display()
    ));
}

/// Kills the gateway once its log has caught up, and returns that.
fn kill_and_take_log(gateway: &mut Gateway) -> Vec<String> {
    gateway.ctl("credential list nobody");
    gateway.process().stderr.line_containing("credential_list");
    let log = gateway.process().stderr.so_far().to_vec();
    gateway.kill();
    log
}

fn save(gateway: &Gateway, file: &str, lines: &[String]) {
    fs::write(gateway.folder().join(file), lines.join("\n")).unwrap();
}

/// The answer of whichever gateway serves the group.
fn ask(credential: &Path, group: &str, action: Action) -> Reply {
    let (credential, group) = (load(credential), group_name(group));
    let request = Request { group, action }.encode();
    rekey_testbed::wait_for("the group's gateway to answer", || {
        credential.gateways().iter().find_map(|address| {
            let there = credential
                .with_gateways(std::slice::from_ref(address))
                .unwrap();
            let reply = exchange(tls(&there), &request).unwrap();
            (!matches!(reply, Reply::Refused(Refusal::NotServedHere))).then_some(reply)
        })
    })
}

/// Who has been shut out since the backup, and who has not.
struct Drill {
    stays: Probe,
    /// Members that hold the individual keys which the backup has.
    gone: Vec<Probe>,
    /// A credential, a group, and the answer to its enrolment.
    refused: Vec<(PathBuf, &'static str, Refusal)>,
    admin: PathBuf,
}

impl Drill {
    fn begin(runtime: &Runtime, gateway: &Gateway) -> Self {
        gateway.ctl("group create closed");
        gateway.ctl("group create open --open --scheme oft");
        gateway.ctl("group create deleted");
        let names = Vec::from_iter((0..EVICTIONS).map(|number| format!("m{number:06}")));
        let (client, closed, nobody) = (client(gateway), group_name("closed"), [""; 0]);
        runtime
            .block_on(client.change(&closed, &nobody, &names))
            .unwrap();
        gateway.ctl("member add closed stays leaver thief");
        let stays = Probe::enrol(runtime, gateway, "closed", "stays");
        let gone = [
            ("closed", "m054321"),
            ("closed", "thief"),
            ("open", "barred"),
        ]
        .map(|(group, name)| Probe::enrol(runtime, gateway, group, name));
        let [first, last, leaver, thief, barred, visitor, stranger, late] = [
            "m000000", "m099999", "leaver", "thief", "barred", "visitor", "stranger", "late",
        ]
        .map(|name| gateway.credential(name));
        assert!(matches!(
            ask(&visitor, "open", Action::Join),
            Reply::Welcome(_)
        ));
        let admin = gateway.credential_with("boss", &["--admin"]);
        back_up(gateway);

        for names in names.chunks(EVICTIONS / 4) {
            runtime
                .block_on(client.change(&closed, names, &nobody))
                .unwrap();
        }
        assert!(matches!(ask(&leaver, "closed", Action::Leave), Reply::Left));
        assert!(matches!(ask(&visitor, "open", Action::Leave), Reply::Left));
        gateway.ctl("member evict open barred stranger");
        gateway.ctl("member add closed late");
        gateway.ctl("credential revoke thief");
        gateway.ctl("credential revoke boss");
        gateway.ctl("group delete deleted");
        let refused = vec![
            (first, "closed", Refusal::NotAMember),
            (last, "closed", Refusal::NotAMember),
            (leaver, "closed", Refusal::NotAMember),
            (late, "closed", Refusal::NotAMember),
            (thief.clone(), "closed", Refusal::Revoked),
            (thief, "open", Refusal::Revoked),
            (barred, "open", Refusal::Evicted),
            (stranger, "open", Refusal::Evicted),
        ];
        Self {
            stays,
            gone: gone.into(),
            refused,
            admin,
        }
    }

    fn check(mut self, said: &str, gateway: &Gateway) {
        for line in [
            "Restored 2 groups",
            "Later revocations applied: 2.",
            "Group closed: 100002 removed, 1 added later and not restored.",
            "Group open: 2 removed, 1 kept out.",
            "Group deleted: left out",
            "breaks off at",
        ] {
            assert!(said.contains(line), "{said}");
        }
        assert_eq!(Vec::from_iter(listed(gateway, "closed")), ["stays"]);
        assert_eq!(listed(gateway, "open"), BTreeSet::new());
        for (credential, group, refusal) in &self.refused {
            let reply = ask(credential, group, Action::Join);
            assert!(
                matches!(reply, Reply::Refused(given) if given == *refusal),
                "{credential:?}"
            );
        }
        let call = gateway.try_ctl(&["--credential", self.admin.to_str().unwrap(), "status"]);
        assert_fails(call, 1, "revoked");

        // A restore moves every epoch far beyond those before it.
        gateway.ctl("group rotate closed");
        assert!(self.stays.wait_in_step(gateway).epoch() > 1 << 20);
        for probe in &mut self.gone {
            assert!(probe.keys().iter().all(|key| key.epoch() < 1 << 20));
        }
    }
}

#[test]
fn nobody_who_was_shut_out_gets_back_in_after_the_disk_is_lost() {
    let (runtime, mut gateway) = (
        runtime(),
        Gateway::init().with("keys.heartbeat", "'200ms'").started(),
    );
    let drill = Drill::begin(&runtime, &gateway);
    let log = kill_and_take_log(&mut gateway);
    save(&gateway, "log", &log);
    fs::remove_dir_all(gateway.folder().join("state")).unwrap();
    let said = restored(&gateway, "--replay log");
    gateway.run();
    drill.check(&said, &gateway);
}

#[test]
fn nobody_who_was_shut_out_gets_back_in_after_etcd_is_lost() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let settings = [("keys.heartbeat", "'200ms'"), ("log.format", "'json'")];
    let mut fleet = Fleet::start(2, &etcd.endpoints(), &settings);
    let drill = Drill::begin(&fleet.runtime, &fleet.gateways[0]);
    let [a, b] = &mut fleet.gateways[..] else {
        unreachable!()
    };
    let logs = [kill_and_take_log(a), kill_and_take_log(b)];
    save(a, "a.log", &logs[0]);
    save(a, "b.log", &logs[1]);
    etcd.ctl(&["del", "--prefix", "/"]);
    let partial = restore(a, "--replay a.log");
    assert!(String::from_utf8_lossy(&partial.stderr).contains("gateway \"b\" was running"));
    assert_fails(partial, 2, "nothing was changed");
    let said = restored(a, "--replay a.log --replay b.log");
    a.run();
    b.run();
    drill.check(&said, a);
}

#[test]
fn log_that_cannot_be_relied_on_changes_nothing_unless_that_is_accepted() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create g");
    gateway.ctl("member add g ann bob cy");
    back_up(&gateway);
    gateway.ctl("member evict g ann");
    gateway.ctl("member evict g bob");
    gateway.ctl("group delete g");
    gateway.ctl("group create new");
    gateway.ctl("member add new dee");
    let mut log = kill_and_take_log(&mut gateway);
    let journal = log
        .iter()
        .map(|line| json!({ "MESSAGE": line }).to_string());
    save(&gateway, "journal", &Vec::from_iter(journal));
    let lost = Vec::from_iter(log.extract_if(.., |line| line.contains("evict=[\"ann\"]")));
    save(&gateway, "log", &log);

    for (file, cause) in [
        ("log", "--accept-gaps"),
        ("rekeyd.toml", "no numbered audit line"),
        ("absent", "absent: No such file"),
    ] {
        assert_fails(restore(&gateway, &format!("--replay {file}")), 2, cause);
    }
    assert!(!gateway.folder().join("state/replaced-1").exists());
    let mut members_after = |arguments: &str, words: &str| {
        let said = restored(&gateway, &format!("{arguments} --keep-group g"));
        assert!(said.contains(words), "{said}");
        gateway.run();
        let members = Vec::from_iter(listed(&gateway, "g"));
        gateway.kill();
        members
    };
    assert_eq!(
        members_after("--replay log --accept-gaps", "lacks line 5,"),
        ["ann", "cy"]
    );
    assert_eq!(
        members_after("--replay journal", "\"new\": in the log but not"),
        ["cy"]
    );
    save(&gateway, "state/unwritten-audit.log", &lost);
    assert!(restored(&gateway, "--replay log --keep-group g").contains("2 removed"));
}

#[test]
fn member_that_was_evicted_and_added_again_loses_the_individual_key_of_the_backup() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create g --scheme lkh-chain");
    gateway.ctl("member add g ann bob");
    let credentials = ["ann", "bob"].map(|name| gateway.credential(name));
    let individual_keys = || {
        credentials
            .each_ref()
            .map(|credential| match ask(credential, "g", Action::Join) {
                Reply::Welcome(welcome) => welcome.standing.keyring.individual().clone(),
                _ => panic!("{credential:?} was refused"),
            })
    };
    let before = individual_keys();
    back_up(&gateway);
    gateway.ctl("member evict g ann");
    gateway.ctl("member add g ann");
    let log = kill_and_take_log(&mut gateway);
    save(&gateway, "log", &log);
    assert!(restored(&gateway, "--replay log").contains("1 given a new individual key"));
    gateway.run();
    let after = individual_keys();
    assert!(after[0] != before[0] && after[1] == before[1]);
}

/// `replace` stops the gateway, and readies it for a restore.
fn revocations_outlast_a_restore_without_a_log(gateway: &mut Gateway, replace: fn(&mut Gateway)) {
    gateway.ctl("group create g");
    gateway.ctl("member add g ann bob");
    let admin = gateway.credential_with("boss", &["--admin"]);
    gateway.ctl("credential revoke earlier");
    back_up(gateway);
    gateway.ctl("credential revoke boss");
    gateway.ctl("credential revoke bob");
    replace(gateway);
    let said = restored(gateway, "");
    assert!(said.contains("Later revocations applied: 2."), "{said}");
    gateway.run();
    wait_until("the group to be served", || {
        gateway.json("status")["members"] == 1
    });
    assert_eq!(Vec::from_iter(listed(gateway, "g")), ["ann"]);
    let call = gateway.try_ctl(&["--credential", admin.to_str().unwrap(), "status"]);
    assert_fails(call, 1, "revoked");
}

#[test]
fn revocations_of_the_replaced_store_are_kept_if_it_can_be_read() {
    let mut gateway = Gateway::start();
    revocations_outlast_a_restore_without_a_log(&mut gateway, |gateway| gateway.kill());
    gateway.kill();
    fs::write(gateway.folder().join("state/store.head"), "junk").unwrap();
    let said = restored(&gateway, "");
    assert!(
        said.contains("were not kept, because it is damaged"),
        "{said}"
    );
}

#[test]
fn revocations_of_the_replaced_cluster_are_kept() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut fleet = Fleet::start(1, &etcd.endpoints(), &[]);
    revocations_outlast_a_restore_without_a_log(&mut fleet.gateways[0], |gateway| {
        assert!(gateway.stop().success());
        gateway.set("cluster.prefix", "'/second'");
    });
}
