//! Gateways that form a cluster, with clients and members to drive them.

use std::fs::File;
use std::path::Path;
use std::process::Output;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rekey_member::probe::{self, Faults};
use rekey_member::{Credential, Error, Events, Member, Options};
use rekey_testbed::{Gateway, Need, require, wait_for, wait_until};
use rekey_wire::GroupName;
use rekeyd::admin::{Client, ClusterStatus};
use tokio::runtime::Runtime;

pub const NAMES: [&str; 3] = ["a", "b", "c"];
pub const NOBODY: &[&str] = &[];

pub fn is_full() -> bool {
    std::env::var_os("REKEYD_CLUSTER_FULL").is_some_and(|value| value == "1")
}

/// `None` if etcd is not installed. Tests take turns, since leases need the processor on time.
pub fn turn() -> Option<MutexGuard<'static, ()>> {
    static TURN: Mutex<()> = Mutex::new(());
    let installed = require(Need::Program("etcd")) && require(Need::Program("etcdctl"));
    installed.then(|| TURN.lock().unwrap_or_else(PoisonError::into_inner))
}

pub struct Fleet<'a> {
    pub gateways: Vec<Gateway<'a>>,
    pub clients: Vec<Client>,
    /// Members run here, so its threads are on their host.
    pub runtime: Runtime,
}

impl<'a> Fleet<'a> {
    /// Running gateways on loopback, with these settings.
    pub fn start(count: usize, etcd: &[String], settings: &[(&str, &str)]) -> Self {
        Self::of(
            (0..count).map(|_| Gateway::init()).collect(),
            etcd,
            settings,
            Runtime::new().unwrap(),
        )
    }

    pub fn of(
        plain: Vec<Gateway<'a>>,
        etcd: &[String],
        settings: &[(&str, &str)],
        runtime: Runtime,
    ) -> Self {
        let mut gateways: Vec<Gateway> = Vec::new();
        for (mut gateway, name) in plain.into_iter().zip(NAMES) {
            if let Some(first) = gateways.first() {
                gateway = gateway.like(first);
            }
            settings
                .iter()
                .for_each(|(key, value)| gateway.set(key, value));
            gateways.push(gateway.in_cluster(name, etcd).started());
        }
        let clients = gateways
            .iter()
            .map(|gateway| Client::from_config(&gateway.config()).unwrap())
            .collect();
        let fleet = Self {
            gateways,
            clients,
            runtime,
        };
        fleet.settle();
        fleet
    }

    pub fn status(&self, through: usize) -> ClusterStatus {
        self.runtime
            .block_on(self.clients[through].cluster())
            .unwrap()
    }

    /// Waits until each gateway sees all of them serving, and nothing wrong.
    pub fn settle(&self) {
        for through in 0..self.gateways.len() {
            wait_until("every gateway to serve", || {
                let status = self.status(through);
                let serving = status
                    .gateways
                    .iter()
                    .filter(|gateway| gateway.state == "serving");
                status.problem.is_none() && serving.count() == self.gateways.len()
            });
        }
    }

    /// Of a cluster's only group.
    pub fn owner(&self) -> usize {
        wait_for("the group to have an owner", || {
            self.status(0)
                .gateways
                .iter()
                .position(|gateway| gateway.groups == 1)
        })
    }

    /// Issues a credential, and enrols with it.
    pub fn member(&self, group: &str, name: &str) -> (Member, Events) {
        self.enrol(&self.gateways[0].credential(name), group)
            .unwrap()
    }

    pub fn enrol(&self, credential: &Path, group: &str) -> Result<(Member, Events), Error> {
        let (credential, group) = (read_credential(credential), group.to_owned());
        let faults = Faults {
            try_after_eviction: true,
            ..Faults::default()
        };
        let enrolling =
            async move { probe::connect(&credential, &group, &Options::default(), faults).await };
        self.runtime
            .block_on(self.runtime.spawn(enrolling))
            .unwrap()
    }
}

pub fn read_credential(path: &Path) -> Credential {
    Credential::read(File::open(path).unwrap()).unwrap()
}

pub fn group(name: &str) -> GroupName {
    GroupName::new(name).unwrap()
}

/// Waits until the member holds the key that the gateway reports.
#[track_caller]
pub fn wait_in_step(member: &Member, gateway: &Gateway, group: &str) {
    wait_until(&format!("a member of {group} to hold its key"), || {
        let shown = gateway.json(&format!("group show {group}"));
        member
            .key()
            .is_ok_and(|key| shown["fingerprint"] == key.fingerprint().to_string())
    });
}

/// Checks the exit code, and that the last line on stderr names the cause.
#[track_caller]
pub fn assert_fails(output: Output, code: i32, cause: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    assert!(
        stderr
            .lines()
            .last()
            .is_some_and(|line| line.contains(cause)),
        "{stderr}"
    );
}

pub fn rekeyd(gateway: &Gateway, args: &[&str]) -> Output {
    gateway.command("rekeyd").args(args).output().unwrap()
}
