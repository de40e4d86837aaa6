//! What the release stored opens whole: its config, its store, its backups and its keys in etcd.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rekey_member::{Credential, Options, blocking};
use rekey_testbed::{Etcd, Gateway, wait_until};
use serde_json::Value;

use crate::release::{current, released, released_and_etcd};
use crate::watcher::{Watcher, assert_refused};

pub const SCHEMES: [&str; 3] = ["lkh", "oft", "lkh-chain"];

/// What a restore keeps of a group.
const IDENTITY: [&str; 5] = ["name", "id", "scheme", "open", "members"];
/// What it replaces, and an upgrade keeps.
const KEYS: [&str; 3] = ["epoch", "height", "fingerprint"];

#[test]
fn store_opens_whole_after_a_stop() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old).started();
    let mut stored = Stored::fill(&gateway, old);
    assert!(gateway.stop().success());
    upgrade(&mut gateway);
    stored.assert_same_keys(&gateway);
    stored.assert_whole(&gateway);

    // What this build has written on top of the release's opens too.
    stored.contents = Contents::of(&gateway);
    gateway.kill();
    gateway.run();
    stored.assert_same_keys(&gateway);
    stored.assert_whole(&gateway);
}

#[test]
fn store_opens_whole_after_a_crash() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old).started();
    let mut stored = Stored::fill(&gateway, old);
    gateway.kill();
    upgrade(&mut gateway);
    stored.assert_same_keys(&gateway);
    stored.assert_whole(&gateway);
}

#[test]
fn backup_restores_whole() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old).started();
    let mut stored = Stored::fill(&gateway, old);
    let backup = back_up_and_stop(&mut gateway);
    fs::remove_dir_all(gateway.folder().join("state")).unwrap();
    gateway.use_programs(current());
    rekeyd(&gateway, &["restore", &backup]);
    gateway.run();
    stored.assert_whole(&gateway);
}

#[test]
fn etcd_prefix_opens_whole() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = clustered(Gateway::init_by(old), "a", &etcd).started();
    wait_until_serving(&gateway, 1);
    let mut stored = Stored::fill(&gateway, old);
    assert!(gateway.stop().success());
    upgrade(&mut gateway);
    wait_until_serving(&gateway, 1);
    stored.assert_same_keys(&gateway);
    stored.assert_whole(&gateway);
}

#[test]
fn backup_of_a_cluster_restores_whole_into_etcd() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = clustered(Gateway::init_by(old), "a", &etcd).started();
    wait_until_serving(&gateway, 1);
    let mut stored = Stored::fill(&gateway, old);
    let backup = back_up_and_stop(&mut gateway);
    gateway.use_programs(current());
    gateway.set("cluster.prefix", "'/restored/'");
    rekeyd(&gateway, &["restore", &backup]);
    gateway.run();
    wait_until_serving(&gateway, 1);
    stored.assert_whole(&gateway);
}

#[test]
fn store_is_imported_whole_into_etcd() {
    let Some(old) = released_and_etcd() else {
        return;
    };
    let etcd = Etcd::on_loopback(1);
    let mut gateway = Gateway::init_by(old).started();
    let mut stored = Stored::fill(&gateway, old);
    assert!(gateway.stop().success());
    let mut gateway = clustered(gateway, "a", &etcd);
    gateway.use_programs(current());
    rekeyd(&gateway, &["cluster", "import"]);
    gateway.run();
    wait_until_serving(&gateway, 1);
    stored.assert_same_keys(&gateway);
    stored.assert_whole(&gateway);
}

#[test]
fn config_keeps_its_settings_and_their_defaults() {
    let Some(old) = released() else { return };
    let mut gateway = Gateway::init_by(old).started();
    gateway.ctl("group create g --open");
    let credential = Credential::read(File::open(gateway.credential("alice")).unwrap()).unwrap();
    let told_to_members = || {
        let member = blocking::Member::connect(&credential, "g", &Options::default()).unwrap();
        (member.timing(), member.data_address())
    };
    let before = told_to_members();
    assert!(gateway.stop().success());
    upgrade(&mut gateway);
    assert_eq!(told_to_members(), before);

    // The release's template shows each default in a comment. Spelling them out changes nothing.
    let template = fs::read_to_string(gateway.config()).unwrap();
    let (mut section, mut is_example, mut spelled_out) = ("", false, 0);
    for line in template.lines() {
        if let Some(heading) = line.strip_prefix('[') {
            section = heading.trim_end_matches(']');
        }
        let setting = line
            .strip_prefix("# ")
            .and_then(|text| text.split_once(" = "));
        if let Some((name, value)) = setting.filter(|_| !is_example && section != "cluster") {
            gateway.set(&format!("{section}.{name}"), value);
            spelled_out += 1;
        }
        is_example = line.ends_with("Example:");
    }
    assert!(spelled_out > 25, "only {spelled_out} defaults were found");
    assert!(gateway.stop().success());
    upgrade(&mut gateway);
    assert_eq!(told_to_members(), before);
}

/// With a lease that a busy machine does not lose.
pub fn clustered<'a>(gateway: Gateway<'a>, name: &str, etcd: &Etcd) -> Gateway<'a> {
    gateway
        .in_cluster(name, &etcd.endpoints())
        .with("cluster.lease", "'20s'")
}

/// Waits until `count` gateways serve, and every group has an owner.
#[track_caller]
pub fn wait_until_serving(gateway: &Gateway, count: usize) {
    wait_until("the cluster to serve", || {
        let status = gateway.try_ctl(&["--json", "cluster", "status"]);
        serde_json::from_slice::<Value>(&status.stdout).is_ok_and(|status| {
            let gateways = status["gateways"].as_array().unwrap().iter();
            status["problem"].is_null()
                && status["unowned_groups"] == 0
                && gateways.filter(|one| one["state"] == "serving").count() == count
        })
    });
}

/// Starts this build on the files of a gateway that has stopped.
#[track_caller]
pub fn upgrade(gateway: &mut Gateway) {
    gateway.use_programs(current());
    rekeyd(gateway, &["check"]);
    gateway.run();
}

pub fn member_names(gateway: &Gateway, group: &str) -> Vec<String> {
    serde_json::from_value(gateway.json(&format!("member list {group}"))).unwrap()
}

#[track_caller]
fn rekeyd(gateway: &Gateway, args: &[&str]) {
    let output = gateway.command("rekeyd").args(args).output().unwrap();
    assert!(output.status.success(), "rekeyd {args:?}: {output:?}");
}

fn back_up_and_stop(gateway: &mut Gateway) -> String {
    let backup = gateway.folder().join("backup").display().to_string();
    gateway.ctl(&format!("backup {backup}"));
    assert!(gateway.stop().success());
    backup
}

/// What a gateway says that it holds.
struct Contents {
    groups: Vec<Value>,
    /// For each group, in order of slot.
    members: Vec<Vec<String>>,
    revocations: Value,
}

impl Contents {
    fn of(gateway: &Gateway) -> Self {
        let groups: Vec<Value> = serde_json::from_value(gateway.json("group list")).unwrap();
        let members = |group: &Value| member_names(gateway, group["name"].as_str().unwrap());
        Self {
            members: groups.iter().map(members).collect(),
            groups,
            revocations: gateway.json("status")["revocations"].clone(),
        }
    }

    #[track_caller]
    fn assert_same_groups(&self, other: &Self, fields: &[&str]) {
        assert_eq!(self.groups.len(), other.groups.len());
        for (before, after) in self.groups.iter().zip(&other.groups) {
            for field in fields {
                assert_eq!(before[field], after[field], "{field} of {}", before["name"]);
            }
        }
    }
}

/// Every kind of value that the release stores, with its credentials and its running members.
struct Stored {
    contents: Contents,
    watchers: Vec<Watcher>,
    /// Barred from the open groups, the first by a snapshot and the second by the log.
    barred: [PathBuf; 2],
    /// Barred, and then let back in.
    forgiven: PathBuf,
    revoked: PathBuf,
    /// For the revoked name, but issued after the revocation.
    reissued: PathBuf,
    admin: PathBuf,
}

impl Stored {
    fn fill(gateway: &Gateway, old: &Path) -> Self {
        let names = |range: std::ops::Range<u32>| -> String {
            range.map(|number| format!(" meter-{number}")).collect()
        };
        let (alice, revoked) = (gateway.credential("alice"), gateway.credential("mallory"));
        for group in ["empty", "deleted"] {
            gateway.ctl(&format!("group create {group}"));
        }
        gateway.ctl("group delete deleted");
        gateway.ctl("group create closed");
        gateway.ctl("member add closed mallory Zoë 電力計");

        let mut watchers = Vec::new();
        for group in SCHEMES {
            gateway.ctl(&format!("group create {group} --scheme {group} --open"));
            gateway.ctl(&format!("member add {group} mallory {}", names(0..300)));
            gateway.ctl(&format!("member evict {group} barred-early forgiven"));
            watchers.push(Watcher::start(old, &alice, group));

            let snapshots = gateway.metric("rekeyd_snapshots_total");
            let many = names(300..8000);
            wait_until("the log to give way to a snapshot", || {
                gateway.ctl(&format!("member add {group} {many}"));
                gateway.ctl(&format!("member evict {group} {many}"));
                gateway.metric("rekeyd_snapshots_total") > snapshots
            });

            gateway.ctl(&format!(
                "member evict {group} barred-late {}",
                names(7..40)
            ));
            gateway.ctl(&format!("member add {group} forgiven Zoë"));
            gateway.ctl(&format!("group rotate {group}"));
        }
        gateway.ctl("credential revoke mallory");
        gateway.ctl("credential revoke nobody");
        for watcher in &mut watchers {
            watcher.wait_in_step(gateway);
        }
        Self {
            watchers,
            barred: ["barred-early", "barred-late"].map(|name| gateway.credential(name)),
            forgiven: gateway.credential("forgiven"),
            revoked,
            reissued: gateway.credential("mallory"),
            admin: gateway.credential_with("operator", &["--admin"]),
            contents: Contents::of(gateway),
        }
    }

    #[track_caller]
    fn assert_same_keys(&self, gateway: &Gateway) {
        self.contents
            .assert_same_groups(&Contents::of(gateway), &KEYS);
    }

    #[track_caller]
    fn assert_whole(&mut self, gateway: &Gateway) {
        let found = Contents::of(gateway);
        self.contents.assert_same_groups(&found, &IDENTITY);
        assert_eq!(self.contents.members, found.members);
        assert_eq!(self.contents.revocations, found.revocations);
        gateway.ctl(&format!("--credential {} status", self.admin.display()));

        for watcher in &mut self.watchers {
            watcher.wait_in_step(gateway);
            watcher.assert_follows_multicast(gateway);
            let group = &watcher.group;
            for barred in &self.barred {
                assert_refused(current(), barred, group, 3, "evicted");
            }
            assert_refused(current(), &self.revoked, group, 3, "revoked");
            let mut forgiven = Watcher::start(current(), &self.forgiven, group);
            forgiven.wait_in_step(gateway);
            assert_eq!(forgiven.exported_key(), watcher.exported_key());
        }

        assert_refused(current(), &self.forgiven, "closed", 1, "not a member");
        gateway.ctl("member add closed mallory");
        assert_refused(current(), &self.revoked, "closed", 3, "revoked");
        Watcher::start(current(), &self.reissued, "closed").wait_in_step(gateway);
    }
}
