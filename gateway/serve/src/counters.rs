//! Registering metrics.

use std::io;

use prometheus::{IntCounterVec, Opts, Registry};

/// Registers a counter with one label. Each of `values` is shown from the start, as zero.
pub fn counters(
    registry: &Registry,
    name: &str,
    help: &str,
    label: &str,
    values: &[&str],
) -> io::Result<IntCounterVec> {
    let counters = IntCounterVec::new(Opts::new(name, help), &[label]).map_err(io::Error::other)?;
    for value in values {
        counters.with_label_values(&[value]);
    }
    registered(registry, counters)
}

pub fn registered<C: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    metric: C,
) -> io::Result<C> {
    registry
        .register(Box::new(metric.clone()))
        .map_err(io::Error::other)?;
    Ok(metric)
}
