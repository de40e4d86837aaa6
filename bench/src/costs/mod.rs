//! `rekey-bench costs`: runs every scheme on real keys, counts what it sends, and reports that
//! beside the tables of Malik's thesis.

mod batches;
mod churn;
mod count;
mod plots;
mod published;
mod security;
mod tables;

use std::path::PathBuf;

use count::Costs;

use crate::Failure;

#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON list, one entry for each scheme and height, in place of the tables
    #[arg(long)]
    json: bool,
    /// Also draw the figures as SVG files in DIR, which is created if need be
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<String, Failure> {
    crate::figure::prepare(args.plots.as_deref())?;
    let costs = Costs::count();
    let batches = std::cell::LazyCell::new(batches::count);
    if let Some(folder) = &args.plots {
        plots::draw_all(folder, &costs, &batches)?;
    }
    if args.json {
        return Ok(costs.to_json().to_string());
    }
    let mut report = vec![
        tables::wraps(&costs),
        tables::traffic(&costs),
        churn::table(),
        batches::table(&batches),
        security::table()?,
    ];
    report.extend(tables::beside_the_thesis(&costs));
    let report: Vec<_> = report.iter().map(ToString::to_string).collect();
    Ok(report.join("\n"))
}
