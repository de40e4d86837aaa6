//! `rekey-bench audit`: the coalition test on one trace, on random ones or on all short ones, and its report.

mod exhaustive;
mod history;
pub mod random;
mod tally;

use rekey_keytree::audit::{Audit, Coalition, Leak, Trace};
use rekey_keytree::{Geometry, Scheme};
use serde_json::{Value, json};

use self::exhaustive::Bounds;
use self::tally::Tally;
use crate::Failure;

/// How many of a trace's leaks are explained. All are listed.
const EXPLAINED: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// lkh, oft, lkh-chain, lkh-classic, oft-classic, oft-malik, oft-ku-chen, oft-xu, flat or gkmp
    #[arg(long)]
    scheme: Scheme,
    /// Steps parted by commas, such as leave:1,join:3+replace:8,rotate
    ///
    /// Each step is one epoch, and + gathers changes into a batch. In epoch 0, a slot that is first
    /// named by a join is vacant and the rest are occupied.
    #[arg(long, group = "slots", conflicts_with_all = ["random", "seed"])]
    trace: Option<String>,
    /// Audit every trace of up to this many steps (1 to 8), from every set of members
    #[arg(long, value_name = "STEPS", group = "slots", conflicts_with_all = ["random", "seed", "unit_height"], value_parser = clap::value_parser!(u8).range(1..=8))]
    exhaustive: Option<u8>,
    /// With --exhaustive: the most changes in a step [default: as many as there are slots]
    #[arg(long, value_name = "N", requires = "exhaustive", conflicts_with_all = ["trace", "random"], value_parser = clap::value_parser!(u8).range(1..))]
    batch: Option<u8>,
    /// The slots are 1 to 2^HEIGHT (1 to 18; to 4 with --exhaustive)
    #[arg(
        long,
        default_value_t = 3,
        requires = "slots",
        conflicts_with = "random"
    )]
    height: u8,
    /// Cut the trace's tree into units of this height (1 to 15), as workers cut a large group
    #[arg(long, default_value_t = Geometry::UNIT_HEIGHT, requires = "trace", conflicts_with = "random")]
    unit_height: u8,
    /// Otherwise: how many random traces to audit
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    random: u32,
    /// Selects the random traces
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// A trace as the command line gives it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Case {
    pub height: u8,
    pub unit_height: u8,
    pub text: String,
}

/// What the audit found in one case.
struct Finding {
    scheme: Scheme,
    case: Case,
    leaked: Vec<usize>,
    leaks: Vec<(usize, Leak)>,
}

pub fn run(args: &Args) -> Result<String, Failure> {
    let Some(text) = args.trace.clone() else {
        return run_many(args);
    };
    let case = Case {
        height: args.height,
        unit_height: args.unit_height,
        text,
    };
    let finding = Finding::new(args.scheme, case)?;
    Ok(match args.json {
        true => finding.to_json().to_string(),
        false => finding.to_text(),
    })
}

fn run_many(args: &Args) -> Result<String, Failure> {
    let (scheme, seed) = (args.scheme, args.seed);
    let (tally, mut report, kind) = match args.exhaustive {
        None => (
            Tally::of_random(scheme, seed, args.random)?,
            json!({ "seed": seed }),
            format!("random traces leak (seed {seed})"),
        ),
        Some(steps) => {
            let (height, most) = (args.height, exhaustive::MAX_HEIGHT);
            if !(1..=most).contains(&height) {
                return Err(Failure::Input(format!(
                    "height {height} is out of range (1 to {most} with --exhaustive)"
                )));
            }
            let batch = args.batch.unwrap_or(u8::MAX).min(1 << height);
            let bounds = Bounds {
                height,
                steps,
                batch,
            };
            (
                Tally::of_all(scheme, bounds)?,
                json!(bounds),
                format!(
                    "traces leak (all of height {height}, up to {steps} steps of up to {batch} changes)"
                ),
            )
        }
    };
    let Tally {
        traces,
        leaky,
        shortest,
    } = tally;
    let example = shortest
        .map(|case| Finding::new(scheme, case))
        .transpose()?;
    if args.json {
        report["scheme"] = scheme.name().into();
        report["traces"] = traces.into();
        report["leaky"] = leaky.into();
        report["example"] = example.as_ref().map(Finding::to_json).into();
        return Ok(report.to_string());
    }
    let summary = format!("{scheme}: {leaky} of {traces} {kind}");
    let Some(example) = example else {
        return Ok(summary);
    };
    let Case {
        height,
        unit_height,
        text,
    } = &example.case;
    Ok(format!(
        "{summary}. The shortest:\n\n  rekey-bench audit --scheme {scheme} --height {height} \
         --unit-height {unit_height} --trace {text}\n\n{}",
        example.to_text()
    ))
}

impl Case {
    pub fn audit(&self, scheme: Scheme) -> Result<Audit, Failure> {
        let trace = Trace::parse(self.height, &self.text);
        let trace = trace.map_err(|error| Failure::Input(error.to_string()))?;
        // Few stripes, so that even a small tree has stripes with several units.
        let geometry = Geometry::new(self.unit_height, 4).ok_or_else(|| {
            let (given, most) = (self.unit_height, Geometry::UNIT_HEIGHT);
            Failure::Input(format!("unit height {given} is out of range (1 to {most})"))
        })?;
        Ok(Audit::run(scheme, geometry, &trace))
    }
}

impl Finding {
    fn new(scheme: Scheme, case: Case) -> Result<Self, Failure> {
        let audit = case.audit(scheme)?;
        let leaked = audit.leaked_epochs(Coalition::Outsiders);
        let explain = |&epoch| Some((epoch, audit.explain(epoch)?));
        let leaks = leaked.iter().take(EXPLAINED).filter_map(explain).collect();
        Ok(Self {
            scheme,
            case,
            leaked,
            leaks,
        })
    }

    fn to_json(&self) -> Value {
        let leak = |(epoch, leak): &(usize, Leak)| json!({ "epoch": epoch, "colluders": leak.colluders, "deductions": leak.deductions });
        json!({
            "scheme": self.scheme.name(),
            "height": self.case.height,
            "unit_height": self.case.unit_height,
            "trace": self.case.text,
            "leaked_epochs": self.leaked,
            "leaks": Vec::from_iter(self.leaks.iter().map(leak)),
        })
    }

    fn to_text(&self) -> String {
        let epochs: Vec<_> = self.leaked.iter().map(usize::to_string).collect();
        let mut text = match &epochs[..] {
            [] => format!("{}: no epoch leaks\n", self.scheme),
            [epoch] => format!("{}: epoch {epoch} leaks\n", self.scheme),
            _ => format!("{}: epochs {} leak\n", self.scheme, epochs.join(", ")),
        };
        for (epoch, leak) in &self.leaks {
            let colluders = leak.colluders.join(" and ");
            text += &format!("\nThe key of epoch {epoch} falls to {colluders}:\n");
            for line in &leak.deductions {
                text += &format!("  {line}\n");
            }
            let last = leak.deductions.len();
            text += &format!("  [{last}] is the root secret of epoch {epoch}.\n");
        }
        if self.leaked.len() > self.leaks.len() {
            text += &format!("\nOnly the first {EXPLAINED} leaks are explained.\n");
        }
        text
    }
}
