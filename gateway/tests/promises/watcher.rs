//! `rekey-member` of either version, as a process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rekey_testbed::{Gateway, Process, wait_until};
use serde_json::Value;

/// The command line that `watch`, `pipe` and `leave` share.
pub fn member_command(programs: &Path, verb: &str, credential: &Path, group: &str) -> Command {
    let mut command = Command::new(programs.join("rekey-member"));
    command
        .args([verb, "--timeout=60", "--group", group, "--credential"])
        .arg(credential);
    command
}

/// A running `rekey-member watch`.
pub struct Watcher {
    pub process: Process,
    pub group: String,
    key_file: PathBuf,
}

impl Watcher {
    /// Returns once it has a key.
    #[track_caller]
    pub fn start(programs: &Path, credential: &Path, group: &str) -> Self {
        Self::start_with(programs, credential, group, &[])
    }

    #[track_caller]
    pub fn start_with(programs: &Path, credential: &Path, group: &str, flags: &[&str]) -> Self {
        let key_file = credential.with_extension(format!("{group}.key"));
        let mut command = member_command(programs, "watch", credential, group);
        let mut process = Process::spawn(command.args(flags).arg("--key-file").arg(&key_file));
        process.stdout.line();
        Self {
            process,
            group: group.to_owned(),
            key_file,
        }
    }

    /// What it printed for its newest key.
    pub fn latest(&mut self) -> Value {
        serde_json::from_str(self.process.stdout.so_far().last().unwrap()).unwrap()
    }

    pub fn exported_key(&self) -> String {
        fs::read_to_string(&self.key_file).unwrap()
    }

    /// Waits until it holds the key that the gateway reports, however that came.
    #[track_caller]
    pub fn wait_in_step(&mut self, gateway: &Gateway) {
        wait_until(&format!("a member of {} to be in step", self.group), || {
            let shown = gateway.json(&format!("group show {}", self.group));
            assert_eq!(self.process.exit_status(), None);
            self.latest()["fingerprint"] == shown["fingerprint"]
        });
    }

    /// Makes epochs until one reaches it by multicast. A member that cannot read the packets would
    /// still get its keys by unicast, and so may any member on a busy machine.
    #[track_caller]
    pub fn assert_follows_multicast(&mut self, gateway: &Gateway) {
        wait_until(&format!("a key of {} by multicast", self.group), || {
            let ways = ["add", "evict"].map(|change| {
                gateway.ctl(&format!("member {change} {} visitor", self.group));
                self.wait_in_step(gateway);
                self.latest()["via"].clone()
            });
            ways == ["multicast"; 2]
        });
    }
}

/// The gateway refuses the credential, and `watch` exits with `code`.
#[track_caller]
pub fn assert_refused(programs: &Path, credential: &Path, group: &str, code: i32, cause: &str) {
    let mut process = Process::spawn(&mut member_command(programs, "watch", credential, group));
    wait_until("the refusal", || {
        let key = process.stdout.line_within(Duration::ZERO);
        assert_eq!(key, None, "{group} was not refused as {cause:?}");
        process.exit_status().is_some()
    });
    assert_eq!(process.wait().code(), Some(code), "{group}: {cause}");
    process.stderr.line_containing(cause);
}
