//! The engine's counters and histograms. They are touched once for each job or epoch.

use prometheus::core::Collector;
use prometheus::{
    Counter, CounterVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGaugeVec, Opts, Registry, exponential_buckets,
};

use crate::Totals;

/// The steps of an epoch, as the `stage` label names them.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// From a call's arrival until its epoch closes.
    Wait,
    Names,
    Commit,
    /// New keys and wraps.
    Keys,
    Pack,
    Hash,
    Parity,
    Sign,
    Send,
    Snapshot,
}

const STAGES: [&str; 10] = [
    "wait", "names", "commit", "keys", "pack", "hash", "parity", "sign", "send", "snapshot",
];

pub(crate) struct Metrics {
    stages: [Histogram; STAGES.len()],
    pub request_to_wire: Histogram,
    pub build: Histogram,
    pub joins: IntCounter,
    pub leaves: IntCounter,
    pub expired: IntCounter,
    pub lapsed: IntCounter,
    epochs: IntCounter,
    wraps: IntCounter,
    packets: IntCounter,
    bytes: IntCounter,
    epochs_over_budget: IntCounter,
    pub heartbeats: IntCounter,
    pub late_heartbeats: IntCounter,
    pub send_errors: IntCounter,
    pub store_errors: IntCounter,
    pub store_written: IntCounter,
    pub store_size: prometheus::IntGauge,
    pub snapshots: IntCounter,
    pub queue_depth: IntGaugeVec,
    pub shard_busy: CounterVec,
    pub sender_busy: Counter,
    pub store_busy: Counter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let collector = made?;
            registry.register(Box::new(collector.clone()))?;
            Ok(collector)
        }
        let counter = |name, help| add(registry, IntCounter::new(name, help));
        let seconds = |name, help| {
            Ok::<_, prometheus::Error>(
                HistogramOpts::new(name, help).buckets(exponential_buckets(25e-6, 2.0, 20)?),
            )
        };

        let stage_options = seconds(
            "rekeyd_stage_seconds",
            "Time that one epoch spent in a stage, summed over shards.",
        )?;
        let stages = add(registry, HistogramVec::new(stage_options, &["stage"]))?;
        let latency = seconds(
            "rekeyd_request_to_wire_seconds",
            "From the first call of an epoch until its last packet is sent.",
        )?;
        let changes = Opts::new(
            "rekeyd_changes_total",
            "Joins and leaves that have been committed.",
        );
        let changes = add(registry, IntCounterVec::new(changes, &["kind"]))?;
        let depth = Opts::new(
            "rekeyd_queue_depth",
            "Work that waits: calls, jobs, writes to the store, transmissions.",
        );
        let busy = Opts::new(
            "rekeyd_shard_busy_seconds_total",
            "Time that a worker spent on jobs.",
        );
        Ok(Self {
            stages: STAGES.map(|stage| stages.with_label_values(&[stage])),
            request_to_wire: add(registry, Histogram::with_opts(latency))?,
            build: add(
                registry,
                Histogram::with_opts(seconds(
                    "rekeyd_build_seconds",
                    "From the start of an epoch's build until its head is signed.",
                )?),
            )?,
            joins: changes.with_label_values(&["join"]),
            leaves: changes.with_label_values(&["leave"]),
            expired: counter(
                "rekeyd_expired_members_total",
                "Members evicted because their credentials expired.",
            )?,
            lapsed: counter(
                "rekeyd_lapsed_keys_total",
                "Individual keys replaced because their members did not enrol again in time.",
            )?,
            epochs: counter("rekeyd_epochs_total", "Epochs sent.")?,
            epochs_over_budget: counter(
                "rekeyd_epochs_over_budget_total",
                "Epochs that even the longest wait could not keep within the members' budget.",
            )?,
            wraps: counter("rekeyd_wraps_total", "Wraps sent.")?,
            packets: counter(
                "rekeyd_sent_packets_total",
                "Multicast packets sent, with parity and heartbeats.",
            )?,
            bytes: counter(
                "rekeyd_sent_bytes_total",
                "UDP payload of the multicast packets sent.",
            )?,
            heartbeats: counter("rekeyd_heartbeats_total", "Heartbeats sent.")?,
            late_heartbeats: counter(
                "rekeyd_late_heartbeats_total",
                "Heartbeats that came over a tenth of their period, and 50 ms, late.",
            )?,
            send_errors: counter(
                "rekeyd_send_errors_total",
                "Epochs and heartbeats that could not be sent whole.",
            )?,
            store_errors: counter(
                "rekeyd_store_errors_total",
                "Writes that the store did not commit.",
            )?,
            store_written: counter(
                "rekeyd_store_written_bytes_total",
                "Values handed to the store.",
            )?,
            store_size: add(
                registry,
                prometheus::IntGauge::new(
                    "rekeyd_store_size_bytes",
                    "The space that the store takes.",
                ),
            )?,
            snapshots: counter(
                "rekeyd_snapshots_total",
                "Snapshots of a group that have been completed.",
            )?,
            queue_depth: add(registry, IntGaugeVec::new(depth, &["queue"]))?,
            shard_busy: add(registry, CounterVec::new(busy, &["shard"]))?,
            sender_busy: add(
                registry,
                Counter::new(
                    "rekeyd_sender_busy_seconds_total",
                    "Time spent sending, or held back by the rate cap.",
                ),
            )?,
            store_busy: add(
                registry,
                Counter::new("rekeyd_store_busy_seconds_total", "Time spent committing."),
            )?,
        })
    }

    pub fn stage(&self, stage: Stage, spent: std::time::Duration) {
        self.stages[stage as usize].observe(spent.as_secs_f64());
    }

    pub fn sent(&self, totals: Totals) {
        self.epochs.inc_by(totals.epochs);
        self.epochs_over_budget.inc_by(totals.epochs_over_budget);
        self.wraps.inc_by(totals.wraps);
        self.packets.inc_by(totals.packets);
        self.bytes.inc_by(totals.bytes);
    }
}
