//! The comparison as figures.

use std::path::Path;

use plotters::prelude::SeriesLabelPosition;
use rekey_bench::measure::kernels::Timings;
use rekey_bench::measure::rig::EpochCost;
use rekey_bench::measure::transports::Transports;

use super::Report;
use super::tables::STAGES;
use crate::Failure;
use crate::figure::{Axis, COLOURS, Figure, Series, write_bars};

pub fn draw_all(folder: &Path, report: &Report) -> Result<(), Failure> {
    let bars =
        |file, title, unit, bars: Vec<(String, f64)>| write_bars(folder, file, title, unit, &bars);
    if let Some(kernels) = &report.kernels {
        bars(
            "wraps.svg",
            "One wrap under a fresh key",
            "Nanoseconds",
            fastest_first(&kernels.wrap_ns),
        )?;
        bars(
            "hashes.svg",
            "SHA-256 of one packet",
            "Nanoseconds",
            fastest_first(&kernels.hash_packet_ns),
        )?;
    }
    if let Some(Transports::Measured(rows)) = &report.transports {
        let rows = rows.iter().map(|row| {
            (
                format!(
                    "{}, offload {}",
                    row.name,
                    if row.offload { "on" } else { "off" }
                ),
                row.packet_ns,
            )
        });
        bars(
            "transports.svg",
            "One packet between namespaces",
            "Nanoseconds",
            rows.collect(),
        )?;
    }
    if let Some(floor) = &report.floor {
        let rows = STAGES.into_iter().flat_map(|(stage, kernel)| {
            let alone =
                kernel.map(|kernel| (format!("{kernel} kernel alone"), floor.floor_ms[kernel]));
            [(stage.to_owned(), floor.epoch.stage_ms[stage])]
                .into_iter()
                .chain(alone)
        });
        bars(
            "stages.svg",
            "An epoch's stages and their floors",
            "Milliseconds",
            rows.collect(),
        )?;
    }
    if let Some(costs) = &report.sizes {
        // The first row of each size is the one that replaces 1%.
        let rows = costs
            .chunk_by(|a, b| a.members == b.members)
            .map(|rows| &rows[0]);
        let axis = Axis::new("Tree height h (2^h members)", false);
        per_wrap(
            "sizes.svg",
            "Replacing 1% of the members",
            axis,
            rows,
            |cost| (cost.members as f64).log2(),
        )
        .write(folder)?;
    }
    if let Some(costs) = &report.batches {
        let axis = Axis::new("Changes in the epoch", true);
        per_wrap(
            "batch-sizes.svg",
            "Small and large batches",
            axis,
            costs.iter(),
            |cost| cost.changes,
        )
        .write(folder)?;
    }
    if let Some(costs) = &report.shards {
        let rows = costs
            .iter()
            .map(|cost| (format!("shards: {}", super::shards(cost)), cost.build_ms));
        bars(
            "shards.svg",
            "Building one epoch",
            "Milliseconds",
            rows.collect(),
        )?;
    }
    #[cfg(feature = "mls")]
    if let Some(rows) = &report.mls {
        let rows = rows.iter().flat_map(|row| {
            let label = |name| {
                format!(
                    "{} of {}, {name}",
                    row.removed,
                    super::power_of_two(row.members)
                )
            };
            [
                (label("rekeyd"), row.rekeyd_ms),
                (label("mls-rs"), row.mls_ms),
            ]
        });
        bars(
            "mls.svg",
            "Removals (MLS solves a harder problem)",
            "Processor milliseconds",
            rows.collect(),
        )?;
    }
    Ok(())
}

fn fastest_first(timings: &Timings) -> Vec<(String, f64)> {
    let mut bars: Vec<_> = timings
        .iter()
        .map(|(&name, &ns)| (name.to_owned(), ns))
        .collect();
    bars.sort_by(|a, b| a.1.total_cmp(&b.1));
    bars
}

fn per_wrap<'a>(
    file: &'static str,
    title: &str,
    x: Axis,
    costs: impl Iterator<Item = &'a EpochCost>,
    position: impl Fn(&EpochCost) -> f64,
) -> Figure {
    let points = costs
        .map(|cost| (position(cost), cost.processor_ns_per_wrap()))
        .collect();
    let series = vec![Series {
        label: "lkh, the whole gateway".into(),
        colour: COLOURS[0],
        counted: true,
        points,
    }];
    let y = Axis::new("Processor ns per wrap", true);
    Figure {
        file,
        title: title.into(),
        x,
        y,
        legend: SeriesLabelPosition::UpperRight,
        series,
    }
}
