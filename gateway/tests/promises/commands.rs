//! The release's commands and flags still exist, and give the same exit codes and JSON.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use rekey_testbed::{Etcd, Gateway};
use serde_json::Value;

use crate::json::{assert_same_answer, assert_same_shape};
use crate::release::{current, released, released_and_etcd};
use crate::state::{clustered, wait_until_serving};
use crate::watcher::Watcher;

/// Each line of `rekeyctl`, after the exit code that it must have.
type Script = &'static [(i32, &'static str)];

const ALONE: Script = &[
    (0, "group create g"),
    (0, "group create o --scheme oft --open"),
    (0, "group create c --scheme lkh-chain"),
    (1, "group create g"),
    (2, "group create bad/name"),
    (0, "member add g alice bob carol"),
    (0, "member add g alice dave"),
    (0, "member evict g bob nobody"),
    (1, "member add absent alice"),
    (0, "member import g names.txt --dry-run"),
    (0, "member import g names.txt"),
    (0, "member import o names.txt --verbatim"),
    (0, "member import c table.csv --column serial"),
    (0, "member import o names.txt --evict"),
    (2, "member import c table.csv --column absent"),
    (0, "member list g"),
    (0, "group rotate g"),
    (0, "group show g"),
    (1, "group show absent"),
    (0, "credential issue alice --out alice.cred --lifetime 90d"),
    (2, "credential issue alice --out alice.cred"),
    (0, "credential issue carol --out -"),
    (0, "credential issue operator --admin --out admin.cred"),
    (0, "--credential admin.cred member add g frank"),
    (1, "--credential alice.cred status"),
    (0, "--socket admin.sock credential revoke alice"),
    (0, "backup backup"),
    (0, "group delete c"),
    (0, "group list"),
    (0, "status"),
    (1, "cluster status"),
];

const IN_A_CLUSTER: Script = &[
    (0, "group create g"),
    (0, "member add g alice"),
    (0, "cluster status"),
    (1, "cluster drain"),
    (0, "cluster resume a"),
    (1, "cluster forget a"),
    (1, "cluster forget absent"),
];

#[test]
fn rekeyctl_of_either_version_gets_the_released_answers() {
    let Some(old) = released() else { return };
    compare(ALONE, old, |programs| Gateway::init_by(programs).started());
}

#[test]
fn rekeyctl_of_either_version_gets_the_released_answers_from_a_cluster() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    let etcd = Etcd::on_loopback(1);
    compare(IN_A_CLUSTER, old, |programs| {
        let gateway = clustered(Gateway::init_by(programs), "a", &etcd);
        let prefix = format!("'/{}/'", gateway.address.port());
        let gateway = gateway.with("cluster.prefix", &prefix).started();
        wait_until_serving(&gateway, 1);
        gateway
    });
}

#[test]
fn every_released_command_and_flag_is_still_there() {
    let Some(old) = released() else { return };
    for name in ["rekeyd", "rekeyctl", "rekey-member", "rekey-loadgen"] {
        assert_keeps_flags(&old.join(name), &current().join(name), &[]);
    }
}

#[test]
fn load_generator_keeps_its_json() {
    let Some(old) = released() else { return };
    let [before, after] = [old, current()].map(|programs| {
        let output = Command::new(programs.join("rekey-loadgen"))
            .args("--members=500 --rate=200 --duration=1 --probes=2 --json".split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    });
    assert_same_shape("rekey-loadgen", &before, &after);
}

#[test]
fn watch_keeps_its_lines_and_its_key_formats() {
    let Some(old) = released() else { return };
    let gateway = Gateway::start();
    gateway.ctl("group create g");
    gateway.ctl("member add g alice bob");
    let flags = ["--key-format=json", "--label=srtp", "--key-bytes=30"];
    let [mut before, mut after] = [(old, "alice"), (current(), "bob")].map(|(programs, name)| {
        Watcher::start_with(programs, &gateway.credential(name), "g", &flags)
    });
    assert_same_answer("the line", &before.latest(), &after.latest());
    let [before, after] =
        [before, after].map(|watcher| serde_json::from_str(&watcher.exported_key()).unwrap());
    assert_same_answer("the key file", &before, &after);
}

fn compare(script: Script, old: &Path, start: impl Fn(&Path) -> Gateway<'static>) {
    let expected = answers(script, start(old), old);
    for rekeyctl in [old, current()] {
        let found = answers(script, start(current()), rekeyctl);
        for (((_, line), expected), found) in script.iter().zip(&expected).zip(&found) {
            assert_same_answer(&format!("{rekeyctl:?}: {line}"), expected, found);
        }
    }
}

fn answers(script: Script, mut gateway: Gateway, rekeyctl: &Path) -> Vec<Value> {
    gateway.use_programs(rekeyctl);
    let folder = gateway.folder();
    fs::write(folder.join("names.txt"), "meter-1\r\nZoë\r\nmeter 3\r\n").unwrap();
    fs::write(folder.join("table.csv"), "site;serial\nx;007\ny;\"0;8\"\n").unwrap();
    let answer = |&(code, line): &(i32, &str)| {
        let mut command = gateway.command("rekeyctl");
        command.current_dir(folder).arg("--json");
        let output = command.args(line.split(' ')).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{command:?}: {output:?}");
        match code {
            0 => serde_json::from_slice(&output.stdout).unwrap(),
            _ => Value::Null,
        }
    };
    script.iter().map(answer).collect()
}

/// Walks the help of the release's commands.
fn assert_keeps_flags(old: &Path, new: &Path, words: &[&str]) {
    let [before, after] = [old, new].map(|program| {
        let output = Command::new(program).args(words).arg("--help").output();
        let output = output.unwrap();
        assert!(output.status.success(), "{program:?} {words:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    });
    let (released, kept) = (flags(&before), flags(&after));
    assert!(released.contains("--help"), "{before}");
    let lost: Vec<_> = released.difference(&kept).collect();
    assert!(lost.is_empty(), "{new:?} {words:?} has lost {lost:?}");

    let listed = before
        .lines()
        .skip_while(|&line| line != "Commands:")
        .skip(1);
    for command in listed.map_while(|line| line.split_whitespace().next()) {
        if command != "help" {
            assert_keeps_flags(old, new, &[words, &[command]].concat());
        }
    }
}

/// The flags that begin a line of a help text.
fn flags(help: &str) -> BTreeSet<&str> {
    help.lines()
        .flat_map(|line| {
            line.split_whitespace()
                .take_while(|word| word.starts_with('-'))
        })
        .map(|flag| flag.trim_end_matches([',', '.']))
        .filter(|&flag| flag != "-")
        .collect()
}
