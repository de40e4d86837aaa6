//! The gateway under load, embedded or running elsewhere. Its groups go by number here.

mod embedded;
mod group;
mod remote;

use std::collections::BTreeMap;
use std::time::Duration;

use embedded::Embedded;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use prometheus::Registry;
use rekey_admin::SettingsChange;
use rekey_engine::{Changes, Outcome};
use rekey_keytree::Scheme;
use rekey_member::probe::Faults;
use rekey_member::{Events, Member, Options};
use rekey_serve::MetricsServer;
use rekey_wire::GroupName;
use remote::Remote;
use serde::Serialize;

pub use self::group::Group;
use crate::failure::{Failure, failed};
use crate::plan::Plan;

const POLL: Duration = Duration::from_millis(1);

pub struct Gateway {
    place: Place,
    /// Their order as text is their order here.
    names: Vec<GroupName>,
    options: Options,
    /// What groups on a running gateway are created with.
    settings: SettingsChange,
}

enum Place {
    Embedded(Box<Embedded>),
    Remote(Remote),
}

/// The gateway's own count of what it has handed to the kernel for this run's groups.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Sent {
    pub changes: u64,
    pub epochs: u64,
    pub wraps: u64,
    pub packets: u64,
    pub wire_bytes: u64,
}

/// How the gateway runs. What is `None` has no limit, or is not known of a gateway elsewhere.
#[derive(Debug, Serialize)]
pub struct Setup {
    pub kernel: String,
    pub transport: String,
    pub shards: usize,
    pub embedded: bool,
    pub store: bool,
    pub parity: Option<f64>,
    pub send_rate_mbits: Option<u64>,
}

impl Gateway {
    pub async fn open(plan: &Plan, registry: &Registry) -> Result<Self, Failure> {
        let flags = &plan.flags;
        let place = match &flags.config {
            Some(config) => Place::Remote(Remote::connect(config, plan).await?),
            None => Place::Embedded(Box::new(Embedded::start(plan, registry)?)),
        };
        let mut options = Options::default();
        options.interface.clone_from(&flags.interface);
        options.receive_buffer_bytes = flags.receive_buffer.0.map(|bytes| bytes as usize);
        let mut settings = SettingsChange::default();
        settings.member_bits_per_second = plan.member_bits_per_second().map(Some);
        let mut gateway = Self {
            place,
            names: Vec::new(),
            options,
            settings,
        };
        let name = |group| {
            format!("{}group-{group:05}", gateway.name_prefix())
                .parse()
                .map_err(failed)
        };
        gateway.names = (0..flags.groups).map(name).collect::<Result<_, _>>()?;
        Ok(gateway)
    }

    /// Keeps this run's groups and probes apart from a running gateway's own.
    pub fn name_prefix(&self) -> &str {
        match &self.place {
            Place::Embedded(_) => "",
            Place::Remote(remote) => &remote.prefix,
        }
    }

    /// How many calls may be unanswered, in all and in order in one group. Calls over the admin API
    /// can overtake each other.
    pub fn calls_at_once(&self) -> (usize, usize) {
        match &self.place {
            Place::Embedded(_) => (4096, 1024),
            Place::Remote(_) => (remote::CALLS_AT_ONCE, 1),
        }
    }

    pub fn expose(&self, server: &MetricsServer) {
        if let Place::Embedded(embedded) = &self.place {
            server.set_ready(embedded.engine.clone());
        }
    }

    pub async fn create(&self, group: usize, scheme: Scheme) -> Result<(), Failure> {
        let name = &self.names[group];
        match &self.place {
            Place::Embedded(embedded) => drop(
                embedded
                    .engine
                    .create_group(name.clone(), scheme, false)
                    .await?,
            ),
            Place::Remote(remote) => drop(
                remote
                    .client
                    .create_group_with(name, scheme, false, &self.settings)
                    .await?,
            ),
        }
        Ok(())
    }

    /// Gives the epoch that holds the changes. Each of them must take effect.
    pub fn change(
        &self,
        group: usize,
        changes: Changes,
    ) -> BoxFuture<'static, Result<u64, Failure>> {
        let name = self.names[group].clone();
        match &self.place {
            Place::Embedded(embedded) => {
                let pending = embedded.engine.change(name, changes);
                Box::pin(async {
                    let applied = pending.await?;
                    match applied
                        .outcomes
                        .iter()
                        .find(|outcome| !matches!(outcome, Outcome::Added | Outcome::Evicted))
                    {
                        Some(outcome) => Err(unexpected_outcome(outcome)),
                        None => Ok(applied.epoch.0),
                    }
                })
            }
            Place::Remote(remote) => remote.change(name, changes).boxed(),
        }
    }

    pub async fn end_fill(&self) -> Result<(), Failure> {
        match &self.place {
            Place::Embedded(embedded) => embedded.end_fill().await,
            Place::Remote(_) => Ok(()),
        }
    }

    /// Gets what a probe needs in order to [`enrol`](Self::enrol).
    pub async fn prepare(&self, name: &str) -> Result<(), Failure> {
        match &self.place {
            Place::Embedded(_) => Ok(()),
            Place::Remote(remote) => remote.issue(name).await,
        }
    }

    pub fn enrol(
        &self,
        group: usize,
        name: &str,
        faults: Faults,
    ) -> BoxFuture<'static, Result<(Member, Events), Failure>> {
        let (group, options) = (self.names[group].clone(), self.options.clone());
        match &self.place {
            Place::Embedded(embedded) => embedded.enrol(group, name, options, faults).boxed(),
            Place::Remote(remote) => remote.enrol(group, name, options, faults).boxed(),
        }
    }

    pub async fn groups(&self) -> Result<Vec<Group>, Failure> {
        let groups: Vec<_> = match &self.place {
            Place::Embedded(embedded) => embedded
                .engine
                .list()
                .await?
                .into_iter()
                .map(Group::from)
                .collect(),
            Place::Remote(remote) => {
                let groups = remote.groups(&self.names).await?;
                groups.into_iter().map(Group::from).collect()
            }
        };
        let whole = groups
            .iter()
            .map(|group| group.name.as_str())
            .eq(self.names.iter().map(GroupName::as_str));
        whole
            .then_some(groups)
            .ok_or_else(|| failed("the gateway no longer lists the groups of this run"))
    }

    pub async fn sent(&self) -> Result<Sent, Failure> {
        Ok(match &self.place {
            Place::Embedded(embedded) => embedded.engine.status().await?.sent.into(),
            Place::Remote(_) => self
                .groups()
                .await?
                .iter()
                .map(|group| group.sent)
                .fold(Sent::default(), Sent::plus),
        })
    }

    /// Waits until the epochs of all answered calls have been sent.
    pub async fn drain(&self) -> Result<(), Failure> {
        while !self.is_drained().await? {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Empty for a gateway elsewhere, whose other groups would be counted in.
    pub fn stage_seconds(&self) -> BTreeMap<String, f64> {
        match &self.place {
            Place::Embedded(embedded) => embedded.stage_seconds(),
            Place::Remote(_) => BTreeMap::new(),
        }
    }

    pub async fn setup(&self) -> Result<Setup, Failure> {
        match &self.place {
            Place::Embedded(embedded) => embedded.setup().await,
            Place::Remote(remote) => {
                let rekey_admin::Status {
                    kernel,
                    transport,
                    shards,
                    ..
                } = remote.client.status().await?;
                Ok(Setup {
                    kernel,
                    transport,
                    shards,
                    embedded: false,
                    store: true,
                    parity: None,
                    send_rate_mbits: None,
                })
            }
        }
    }

    /// Leaves nothing behind, or adds to the run's outcome what is left.
    pub async fn close(self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        match self.place {
            Place::Embedded(embedded) => embedded.stop().await,
            Place::Remote(remote) => {
                if let Err(cause) = remote.remove_groups().await {
                    let cause = outcome.err().unwrap_or(cause);
                    return Err(failed(format!(
                        "{cause}; delete the groups {}* with rekeyctl",
                        remote.prefix
                    )));
                }
            }
        }
        outcome
    }

    async fn is_drained(&self) -> Result<bool, Failure> {
        Ok(match &self.place {
            Place::Embedded(embedded) => embedded.engine.status().await?.unsent_epochs == 0,
            // Others' groups may keep the gateway busy for ever.
            Place::Remote(remote) => {
                remote.client.status().await?.unsent_epochs == 0
                    || self
                        .groups()
                        .await?
                        .iter()
                        .all(|group| group.sent.epochs >= group.epoch)
            }
        })
    }
}

impl Sent {
    pub fn since(self, before: Self) -> Self {
        self.combined(before, u64::saturating_sub)
    }

    fn plus(self, more: Self) -> Self {
        self.combined(more, u64::saturating_add)
    }

    fn combined(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            changes: combine(self.changes, other.changes),
            epochs: combine(self.epochs, other.epochs),
            wraps: combine(self.wraps, other.wraps),
            packets: combine(self.packets, other.packets),
            wire_bytes: combine(self.wire_bytes, other.wire_bytes),
        }
    }
}

fn unexpected_outcome(outcome: impl std::fmt::Debug) -> Failure {
    failed(format!(
        "a change did not take effect: the gateway answered {outcome:?}"
    ))
}
