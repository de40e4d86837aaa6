//! Real members inside the test, and an operator's client, for tests that restart a gateway.

use std::collections::BTreeSet;

use rekey_member::probe::{self, Faults};
use rekey_member::{Credential, Event, Events, Key, Member, Options};
use rekey_testbed::{Gateway, wait_until};
use rekey_wire::GroupName;
use rekeyd::admin::Client;
use tokio::runtime::Runtime;

pub fn runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().build().unwrap()
}

/// A client with no connection to an earlier process.
pub fn client(gateway: &Gateway) -> Client {
    Client::from_config(&gateway.config()).unwrap()
}

pub fn group_name(name: &str) -> GroupName {
    GroupName::new(name).unwrap()
}

pub fn listed(gateway: &Gateway, group: &str) -> BTreeSet<String> {
    gateway
        .ctl(&format!("member list {group}"))
        .lines()
        .map(str::to_owned)
        .collect()
}

/// A member that goes on trying its keys once it has been evicted.
pub struct Probe {
    pub name: String,
    pub group: String,
    pub member: Member,
    events: Events,
    keys: Vec<Key>,
    ended: bool,
}

impl Probe {
    pub fn enrol(runtime: &Runtime, gateway: &Gateway, group: &str, name: &str) -> Self {
        let credential =
            Credential::parse(&std::fs::read(gateway.credential(name)).unwrap()).unwrap();
        let faults = Faults {
            try_after_eviction: true,
            ..Faults::default()
        };
        let options = Options::default();
        let (member, events) = runtime
            .block_on(probe::connect(&credential, group, &options, faults))
            .unwrap();
        Self {
            name: name.into(),
            group: group.into(),
            member,
            events,
            keys: Vec::new(),
            ended: false,
        }
    }

    /// Every key so far, from that of the enrolment.
    pub fn keys(&mut self) -> &[Key] {
        while let Some(event) = self.events.try_next() {
            match event {
                Event::Key(key) => self.keys.push(key),
                Event::Ended(_) => self.ended = true,
                _ => {}
            }
        }
        &self.keys
    }

    pub fn has_ended(&mut self) -> bool {
        self.keys();
        self.ended
    }

    /// Waits until it holds the key that the gateway shows, and returns that key.
    #[track_caller]
    pub fn wait_in_step(&mut self, gateway: &Gateway) -> Key {
        let shown = gateway.json(&format!("group show {}", self.group));
        let is_current = |key: &Key| {
            shown["epoch"] == key.epoch() && shown["fingerprint"] == key.fingerprint().to_string()
        };
        wait_until(&format!("{} to hold {shown}", self.name), || {
            self.keys().last().is_some_and(is_current)
        });
        assert!(!self.ended, "{} took itself for evicted", self.name);
        self.keys[self.keys.len() - 1].clone()
    }
}
