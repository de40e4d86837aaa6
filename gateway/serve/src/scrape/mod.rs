//! The metrics that are read when Prometheus asks: the engine's status, its groups and the process.
//!
//! They are made afresh for each scrape, so a deleted group or a replaced transport leaves no series.

mod shortlist;

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Registry, TextEncoder};
use rekey_engine::{Engine, GroupInfo, Status};
use rustix::time::{ClockId, clock_gettime};

use self::shortlist::Shortlist;

/// How many groups have series of their own.
const LISTED_GROUPS: usize = 100;
/// A stuck engine must not hide the other metrics. The shipped scrape config waits five seconds.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// A metric's name, its help text and how to read it. A name that ends in `_total` is a counter.
type Reading<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const OF_STATUS: [Reading<Status>; 9] = [
    ("rekeyd_groups", "Groups that this gateway serves.", |s| s.groups as f64),
    ("rekeyd_members", "Members, summed over groups.", |s| s.members as f64),
    ("rekeyd_revocations", "Names whose credentials have been revoked.", |s| s.revocations as f64),
    ("rekeyd_queued_changes", "Changes that wait for an epoch.", |s| s.queued as f64),
    ("rekeyd_unsent_epochs", "Epochs that are closed and not wholly sent.", |s| s.unsent_epochs as f64),
    ("rekeyd_shards", "Worker threads.", |s| s.shards as f64),
    ("rekeyd_stalled_seconds", "The longest that a thread has been at its current work.", |s| s.stalled.as_secs_f64()),
    ("rekeyd_store_failing", "1 from a failed commit until one succeeds.", |s| s.store_error.is_some().into()),
    ("rekeyd_send_failing", "1 from a failed send until one succeeds.", |s| s.send_error.is_some().into()),
];

#[rustfmt::skip]
const OF_GROUP: [Reading<GroupInfo>; 12] = [
    ("rekeyd_group_members", "Members of the group.", |g| g.members.into()),
    ("rekeyd_group_epoch", "The number of the group's latest epoch.", |g| g.epoch.0 as f64),
    ("rekeyd_group_key_age_seconds", "The age of the group's key; 0 if it has none.", key_age_seconds),
    ("rekeyd_group_queued_changes", "The group's changes that wait for an epoch.", |g| g.queued as f64),
    ("rekeyd_group_changes_total", "Joins and leaves sent for the group.", |g| g.sent.changes as f64),
    ("rekeyd_group_epochs_total", "Epochs sent for the group.", |g| g.sent.epochs as f64),
    ("rekeyd_group_wraps_total", "Wraps sent for the group.", |g| g.sent.wraps as f64),
    ("rekeyd_group_sent_packets_total", "Multicast packets sent for the group.", |g| g.sent.packets as f64),
    ("rekeyd_group_sent_bytes_total", "UDP payload sent for the group.", |g| g.sent.bytes as f64),
    ("rekeyd_group_member_bytes_total", "What a member on each epoch's busiest lane received, with IP headers.", |g| g.sent.member_bytes as f64),
    ("rekeyd_group_member_budget_bytes_per_second", "What one member should receive at most; 0 for no budget.", |g| g.settings.member_bits_per_second.unwrap_or(0) as f64 / 8.0),
    ("rekeyd_group_epochs_over_budget_total", "The group's epochs that exceeded the members' budget.", |g| g.sent.epochs_over_budget as f64),
];

/// Gives the text of `/metrics`.
pub(crate) struct Scraper {
    registry: Registry,
    process: ProcessCollector,
    shortlist: Mutex<Shortlist>,
}

/// What the engine told one scrape.
pub(crate) struct Answers {
    status: Status,
    groups: Vec<GroupInfo>,
}

impl Answers {
    /// This also refreshes the engine's queue depths, so it comes before [`Scraper::render`].
    pub async fn ask(engine: &Engine) -> Option<Self> {
        let both = async { tokio::try_join!(engine.status(), engine.list()) };
        let (status, groups) = tokio::time::timeout(ANSWER_WITHIN, both).await.ok()?.ok()?;
        Some(Self { status, groups })
    }
}

impl Scraper {
    pub fn new(registry: &Registry) -> Self {
        Self {
            registry: registry.clone(),
            process: ProcessCollector::for_self(),
            shortlist: Mutex::new(Shortlist::new(LISTED_GROUPS)),
        }
    }

    /// It blocks, to read `/proc`.
    pub fn render(&self, answers: Option<&Answers>) -> prometheus::Result<String> {
        let mut families = self.registry.gather();
        families.extend(self.of_process());
        let help = "1 if the engine is serving and answered this scrape.";
        families.push(single("rekeyd_engine_up", help, answers.is_some().into()));
        if let Some(Answers { status, groups }) = answers {
            families.extend(of_status(status));
            families.extend(self.of_groups(groups));
        }
        families.retain(|family| !family.get_metric().is_empty());
        families.sort_by(|a, b| a.name().cmp(b.name()));
        TextEncoder::new().encode_to_string(&families)
    }

    /// The library counts CPU time in whole seconds, which makes a rate over a minute useless.
    fn of_process(&self) -> Vec<MetricFamily> {
        const CPU: &str = "process_cpu_seconds_total";
        let spent = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = spent.tv_sec as f64 + spent.tv_nsec as f64 / 1e9;
        let mut families = self.process.collect();
        families.retain(|family| family.name() != CPU);
        families.push(single(CPU, "User and system CPU time.", seconds));
        families
    }

    fn of_groups(&self, groups: &[GroupInfo]) -> Vec<MetricFamily> {
        let mut shortlist = self
            .shortlist
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let listed = shortlist.choose(groups, |group| (group.id, group.members));
        let mut families = Vec::from(OF_GROUP.map(|(name, help, read)| {
            let series =
                |&group: &&GroupInfo| (vec![label("group", group.name.as_str())], read(group));
            family(name, help, listed.iter().map(series))
        }));
        families.push(single(
            "rekeyd_unlisted_groups",
            "Groups that have no series of their own.",
            (groups.len() - listed.len()) as f64,
        ));
        families.push(single(
            "rekeyd_oldest_key_age_seconds",
            "The age of the oldest key of any group, listed or not.",
            groups.iter().map(key_age_seconds).fold(0.0, f64::max),
        ));
        let life_used = |group: &GroupInfo| {
            Some(key_age_seconds(group) / group.settings.lifetime?.as_secs_f64())
        };
        families.push(single(
            "rekeyd_key_life_used_ratio",
            "The greatest share of its own lifetime that any group's key has reached.",
            groups.iter().filter_map(life_used).fold(0.0, f64::max),
        ));
        families
    }
}

fn of_status(status: &Status) -> Vec<MetricFamily> {
    let mut families =
        Vec::from(OF_STATUS.map(|(name, help, read)| single(name, help, read(status))));
    let labels = vec![
        label("kernel", status.kernel),
        label("transport", status.transport),
        label("version", env!("CARGO_PKG_VERSION")),
    ];
    let help = "The cipher kernel, the transport and the version in use.";
    families.push(family("rekeyd_info", help, [(labels, 1.0)]));
    families
}

/// An empty group has no key, and is never rotated.
fn key_age_seconds(group: &GroupInfo) -> f64 {
    group
        .fingerprint
        .map_or(0.0, |_| group.key_age.as_secs_f64())
}

fn single(name: &str, help: &str, value: f64) -> MetricFamily {
    family(name, help, [(Vec::new(), value)])
}

fn family(
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Vec<LabelPair>, f64)>,
) -> MetricFamily {
    let is_counter = name.ends_with("_total");
    let metric = |(labels, value)| {
        let mut metric = Metric::from_label(labels);
        if is_counter {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        metric
    };
    let mut family = MetricFamily::default();
    family.set_name(name.to_owned());
    family.set_help(help.to_owned());
    family.set_field_type(if is_counter {
        MetricType::COUNTER
    } else {
        MetricType::GAUGE
    });
    family.set_metric(series.into_iter().map(metric).collect());
    family
}

fn label(name: &str, value: &str) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value.to_owned());
    pair
}
