//! `rekey-bench compare`: runs the measurements that are asked for, and reports them together.

mod plots;
mod tables;

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use rekey_bench::measure::rig::{self, EpochCost};
use rekey_bench::measure::{
    enrolment, fairness, floor, kernels, scaling, sealing, transports, tunnel,
};
use serde::Serialize;

use crate::Failure;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object in place of the tables
    #[arg(long)]
    json: bool,
    /// Also draw the figures as SVG files in DIR, which is created if need be
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Measure only these parts [default: all]
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    only: Vec<Part>,
    /// No group has more than 2^H members; 24 needs about 2 GB of memory and as much temporary disk
    #[arg(long, value_name = "H", default_value_t = 24, value_parser = clap::value_parser!(u8).range(10..=28))]
    max_height: u8,
    /// The time for each row of a table; some parts take a few times as long
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=600_000))]
    row_ms: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Wrap and hash paths beside aes-gcm, aws-lc-rs and sha2
    Kernels,
    /// Transports between network namespaces (needs root)
    Transports,
    /// An epoch's stages beside their floor
    Floor,
    Sizes,
    Batches,
    Shards,
    Schemes,
    /// A lone eviction beside a flooded group
    Fairness,
    /// Enrolments beside a bare rustls loop
    Enrolment,
    /// A member's sealing and opening beside aws-lc-rs alone
    Sealing,
    /// Two tunnels beside two socat relays (needs root)
    Tunnel,
    /// Removals beside mls-rs (needs a build with `--features mls`)
    Mls,
}

/// What was not asked for is `None`, and absent from the JSON.
#[derive(Default, Serialize)]
struct Report {
    #[serde(flatten)]
    kernels: Option<kernels::KernelTables>,
    transports: Option<transports::Transports>,
    floor: Option<floor::AgainstFloor>,
    sizes: Option<Vec<EpochCost>>,
    batches: Option<Vec<EpochCost>>,
    shards: Option<Vec<EpochCost>>,
    schemes: Option<Vec<EpochCost>>,
    fairness: Option<fairness::Fairness>,
    enrolment: Option<enrolment::Enrolments>,
    sealing: Option<Vec<sealing::Row>>,
    tunnel: Option<tunnel::Relays>,
    #[cfg(feature = "mls")]
    mls: Option<Vec<rekey_bench::measure::mls::Removal>>,
}

pub fn run(args: &Args) -> Result<String, Failure> {
    if args.only.contains(&Part::Mls) && !cfg!(feature = "mls") {
        return Err(Failure::Input(
            "mls-rs is not in this build: build rekey-bench with --features mls".into(),
        ));
    }
    crate::figure::prepare(args.plots.as_deref())?;
    let mut report = Report::default();
    for &part in Part::value_variants()
        .iter()
        .filter(|part| args.only.is_empty() || args.only.contains(part))
    {
        let name = part.to_possible_value().unwrap_or_default();
        if part != Part::Mls || cfg!(feature = "mls") {
            eprintln!("measuring {}", name.get_name());
        }
        report
            .measure(part, args)
            .map_err(|error| Failure::Run(format!("{}: {error}", name.get_name())))?;
    }
    if let Some(folder) = &args.plots {
        plots::draw_all(folder, &report)?;
    }
    if !args.json {
        return Ok(tables::all(&report)
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join("\n"));
    }
    let mut json = serde_json::json!(report);
    json.as_object_mut()
        .into_iter()
        .for_each(|parts| parts.retain(|_, part| !part.is_null()));
    Ok(json.to_string())
}

impl Report {
    fn measure(&mut self, part: Part, args: &Args) -> rig::Result<()> {
        let (row, height) = (Duration::from_millis(args.row_ms), args.max_height.min(20));
        match part {
            Part::Kernels => self.kernels = Some(kernels::measure(2 * row)),
            Part::Transports => self.transports = Some(transports::measure(6 * row)),
            // Long enough for snapshots to take their share.
            Part::Floor => self.floor = Some(floor::measure(height, 6 * row)?),
            Part::Sizes => self.sizes = Some(scaling::by_size(args.max_height, row)?),
            Part::Batches => self.batches = Some(scaling::by_batch(height, row)?),
            Part::Shards => self.shards = Some(scaling::by_shards(height, 2 * row)?),
            Part::Schemes => self.schemes = Some(scaling::by_scheme(&[height - 2, height], row)?),
            Part::Fairness => self.fairness = Some(fairness::measure(height, 4 * row)?),
            Part::Enrolment => {
                self.enrolment = Some(enrolment::measure(1 << (height - 8), 4 * row)?)
            }
            Part::Sealing => self.sealing = Some(sealing::measure(3 * row)?),
            Part::Tunnel => self.tunnel = Some(tunnel::measure(8 * row)?),
            #[cfg(feature = "mls")]
            Part::Mls => self.mls = Some(rekey_bench::measure::mls::measure(&[10, 12], row)?),
            #[cfg(not(feature = "mls"))]
            Part::Mls => {}
        }
        Ok(())
    }
}

fn power_of_two(members: usize) -> String {
    format!("2^{}", members.ilog2())
}

fn shards(cost: &EpochCost) -> String {
    format!(
        "{}{}",
        cost.shards,
        if cost.pinned { ", pinned" } else { "" }
    )
}
