//! The generator's own metrics.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    exponential_buckets,
};

#[derive(Clone)]
pub struct Metrics {
    pub offered: IntCounter,
    pub backlog: IntGauge,
    pub probes: IntGauge,
    pub keys: IntCounterVec,
    pub latency: Histogram,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let keys = Opts::new(
            "rekeyd_loadgen_probe_keys_total",
            "Keys that probes got, by the way they came.",
        );
        let latency = HistogramOpts::new(
            "rekeyd_loadgen_latency_seconds",
            "From when the first change of a call was due until a probe held its key.",
        );
        let metrics = Self {
            offered: IntCounter::new(
                "rekeyd_loadgen_offered_total",
                "Changes or enrolments asked of the gateway, after the fill.",
            )?,
            backlog: IntGauge::new(
                "rekeyd_loadgen_backlog",
                "Changes or enrolments that are due and not yet asked for.",
            )?,
            probes: IntGauge::new("rekeyd_loadgen_probes", "Probes that are members.")?,
            keys: IntCounterVec::new(keys, &["via"])?,
            latency: Histogram::with_opts(latency.buckets(exponential_buckets(250e-6, 2.0, 17)?))?,
        };
        let Self {
            offered,
            backlog,
            probes,
            keys,
            latency,
        } = metrics.clone();
        let collectors: [Box<dyn Collector>; _] = [
            Box::new(offered),
            Box::new(backlog),
            Box::new(probes),
            Box::new(keys),
            Box::new(latency),
        ];
        collectors
            .into_iter()
            .try_for_each(|collector| registry.register(collector))?;
        Ok(metrics)
    }
}
