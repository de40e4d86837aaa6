//! The metrics of ownership, standbys and etcd's health.

use std::io;

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use rekey_serve::{counters, registered};

pub const GATEWAY_STATES: [&str; 4] = ["serving", "joining", "drained", "down"];

pub struct Metrics {
    pub gateways: IntGaugeVec,
    pub groups: IntGauge,
    pub unowned_groups: IntGauge,
    pub owned_groups: IntGauge,
    pub standby_groups: IntGauge,
    pub standby_lag: IntGauge,
    pub lease_valid: IntGauge,
    pub leases_lost: IntCounter,
    pub moves: IntCounterVec,
    pub revocations_repaired: IntCounter,
    pub forwarded: IntCounter,
    pub doubtful_commits: IntCounterVec,
    pub etcd_up: IntGaugeVec,
    pub etcd_has_leader: IntGauge,
    pub etcd_alarms: IntGauge,
    pub etcd_size: IntGauge,
    pub etcd_quota: IntGauge,
}

impl Metrics {
    pub fn register(registry: &Registry) -> io::Result<Self> {
        let gauge = |name, help| {
            registered(
                registry,
                IntGauge::new(name, help).map_err(io::Error::other)?,
            )
        };
        let counter = |name, help| {
            registered(
                registry,
                IntCounter::new(name, help).map_err(io::Error::other)?,
            )
        };
        let gauges = |name, help, label| {
            registered(
                registry,
                IntGaugeVec::new(Opts::new(name, help), &[label]).map_err(io::Error::other)?,
            )
        };
        Ok(Self {
            gateways: gauges(
                "rekeyd_cluster_gateways",
                "The cluster's gateways.",
                "state",
            )?,
            groups: gauge("rekeyd_cluster_groups", "Groups in the whole cluster.")?,
            unowned_groups: gauge(
                "rekeyd_cluster_unowned_groups",
                "Groups that no gateway owns.",
            )?,
            owned_groups: gauge(
                "rekeyd_cluster_owned_groups",
                "Groups that this gateway owns.",
            )?,
            standby_groups: gauge(
                "rekeyd_cluster_standby_groups",
                "Groups that this gateway holds ready to take over.",
            )?,
            standby_lag: gauge(
                "rekeyd_cluster_standby_lag_epochs",
                "The most epochs by which this gateway is behind on a group that it stands by for.",
            )?,
            lease_valid: gauge(
                "rekeyd_cluster_lease_valid",
                "1 while this gateway's lease has certainly not ended.",
            )?,
            leases_lost: counter(
                "rekeyd_cluster_leases_lost_total",
                "Times that this gateway's lease ended while it ran.",
            )?,
            moves: counters(
                registry,
                "rekeyd_cluster_moves_total",
                "Groups that came to or left this gateway.",
                "kind",
                &["taken", "handed_over", "lost"],
            )?,
            revocations_repaired: counter(
                "rekeyd_cluster_revocations_repaired_total",
                "Revocations, or their counter, that had gone from etcd and were written back.",
            )?,
            forwarded: counter(
                "rekeyd_cluster_forwarded_total",
                "Calls passed on to a group's owner.",
            )?,
            doubtful_commits: counters(
                registry,
                "rekeyd_cluster_doubtful_commits_total",
                "Transactions that got no answer at first, by what looking them up showed.",
                "outcome",
                &["committed", "unknown"],
            )?,
            etcd_up: gauges(
                "rekeyd_etcd_up",
                "1 if the member of etcd answers this gateway.",
                "endpoint",
            )?,
            etcd_has_leader: gauge(
                "rekeyd_etcd_has_leader",
                "1 if a member of etcd that answers knows a leader.",
            )?,
            etcd_alarms: gauge(
                "rekeyd_etcd_alarms",
                "Alarms raised in etcd, such as for a full quota.",
            )?,
            etcd_size: gauge(
                "rekeyd_etcd_size_bytes",
                "The largest database among the members of etcd.",
            )?,
            etcd_quota: gauge(
                "rekeyd_etcd_quota_bytes",
                "The smallest quota among the members of etcd, or 0 if none tells its own.",
            )?,
        })
    }
}
