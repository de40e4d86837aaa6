//! `--report`: one HTML page that needs no other file and runs no script.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::Report;
use super::charts::{self, Drawn};
use crate::failure::{Failure, failed, usage};
use crate::figures::{grouped, rounded};
use crate::plan::Plan;

/// The page's place, tried before the run. An older page stays until the new one is whole.
pub struct Page {
    path: PathBuf,
    draft: NamedTempFile,
}

impl Page {
    pub fn reserve(path: &Path) -> Result<Self, Failure> {
        let refuse = |cause: &dyn std::fmt::Display| {
            usage(format!("cannot write the report to {path:?}: {cause}"))
        };
        if path.metadata().is_ok_and(|existing| !existing.is_file())
            || path.as_os_str().as_encoded_bytes().ends_with(b"/")
        {
            return Err(refuse(&"it is not a plain file"));
        }
        let folder = path.parent().unwrap_or(Path::new("."));
        let draft = tempfile::Builder::new()
            .prefix(".rekey-loadgen-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder);
        Ok(Self {
            path: path.to_owned(),
            draft: draft.map_err(|cause| refuse(&cause.kind()))?,
        })
    }

    pub fn write(self, report: &Report, plan: &Plan) -> Result<(), Failure> {
        let Self { path, mut draft } = self;
        let written = html(report, plan).and_then(|html| {
            draft.write_all(html.as_bytes())?;
            Ok(draft.persist(&path)?)
        });
        written
            .map(drop)
            .map_err(|cause| failed(format!("cannot write the report to {path:?}: {cause}")))
    }
}

fn html(report: &Report, plan: &Plan) -> Drawn {
    let (class, verdict) = match report.check() {
        Ok(()) if report.verdict.probes == 0 => (
            "passed",
            "Done. There were no probes, so no key was checked.".to_owned(),
        ),
        Ok(()) => (
            "passed",
            "Passed: every probe holds the gateway's key, and no evicted one got a later key."
                .to_owned(),
        ),
        Err(failure) => ("failed", format!("Failed: {failure}.")),
    };
    let stages = report
        .stage_seconds
        .iter()
        .map(|(stage, seconds)| (stage, format!("{seconds:.3} s")));
    let trials = report
        .search
        .iter()
        .flat_map(|search| &search.trials)
        .map(|trial| {
            let held = if trial.held { "held" } else { "did not hold" };
            (
                format!("{} a second", grouped(trial.rate)),
                format!("p99 {} ms, {held}", rounded(trial.p99_ms)),
            )
        });
    Ok(format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>rekeyd load report</title>
<style>{style}</style>
</head>
<body>
<h1>rekeyd load report</h1>
<p class="{class}">{verdict}</p>
{results}
<div class="grid">{figures}</div>
<div class="grid">{settings}{stages}{trials}</div>
</body>
</html>
"#,
        style = include_str!("page.css"),
        verdict = escaped(&verdict),
        results = table("Results", report.rows()),
        figures = figures(report)?,
        settings = table("Settings", settings(report, plan)),
        stages = table("Time in each stage, summed over epochs and shards", stages),
        trials = table("Trials", trials),
    ))
}

fn figures(report: &Report) -> Drawn {
    let over_time = |total| charts::throughput(&report.timeline, total);
    let mut figures = if report.enrolments.is_some() {
        vec![("Enrolments a second", over_time(|at| at.offered)?)]
    } else {
        vec![
            ("Changes a second", over_time(|at| at.sent.changes)?),
            ("Wraps a second", over_time(|at| at.sent.wraps)?),
            (
                "Bits a second on the wire",
                over_time(|at| at.sent.wire_bytes * 8)?,
            ),
        ]
    };
    figures.insert(
        1,
        ("Latency in milliseconds", charts::latency(&report.latency)?),
    );
    let figure =
        |(caption, svg)| format!("<figure><figcaption>{caption}</figcaption>{svg}</figure>\n");
    Ok(figures.into_iter().map(figure).collect())
}

fn settings(report: &Report, plan: &Plan) -> Vec<(&'static str, String)> {
    let (flags, setup) = (&plan.flags, &report.setup);
    let or = |number: Option<u64>, word: &str| number.map_or(word.to_owned(), grouped);
    let words: Vec<_> = std::env::args_os()
        .skip(1)
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    let mut rows = vec![
        ("Command", format!("rekey-loadgen {}", words.join(" "))),
        ("Version", env!("CARGO_PKG_VERSION").to_owned()),
        ("Rate a second", or(report.rate, "max")),
        ("Batch", or(report.batch.map(u64::from), "not fixed")),
        ("Duration", format!("{} s", plan.duration.as_secs_f64())),
        ("Loss", flags.loss.to_string()),
        (
            "Receive buffer, bytes",
            or(flags.receive_buffer.0, "the kernel's default"),
        ),
        ("Seed", flags.seed.to_string()),
    ];
    if let Some(parity) = setup.parity {
        rows.extend([
            ("Parity", parity.to_string()),
            ("Send rate, Mbit/s", or(setup.send_rate_mbits, "max")),
        ]);
    }
    rows
}

/// Nothing, if there are no rows.
fn table(heading: &str, rows: impl IntoIterator<Item = (impl AsRef<str>, String)>) -> String {
    let row = |label: &str, value: &str| {
        format!(
            "<tr><th>{}</th><td>{}</td></tr>\n",
            escaped(label),
            escaped(value)
        )
    };
    let rows: String = rows
        .into_iter()
        .map(|(label, value)| row(label.as_ref(), &value))
        .collect();
    if rows.is_empty() {
        rows
    } else {
        format!("<section><h2>{heading}</h2><table>\n{rows}</table></section>")
    }
}

/// For the content of an element, which is the only place where such text goes.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
