//! What the programs print to stdout: results for people, or as JSON.

use std::io::{self, BufWriter, Write};

use rekey_admin::{Group, Sent, Status};
use rekey_text::one_line;
use serde::Serialize;

use crate::failure::Failure;

/// A reader that has seen enough, such as `head`, is no failure.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Failure> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::failed(format!("cannot write the result: {cause}")))
        }
        _ => Ok(()),
    }
}

/// Tells whoever runs `rekeyctl` something beside the result, on stderr.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "rekeyctl: {}", one_line(text));
}

/// Warns whoever runs a command of `rekeyd`.
pub fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "rekeyd: warning: {}", one_line(text));
}

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn show<T: Serialize>(
        self,
        result: &T,
        as_text: impl FnOnce(&T, &mut dyn Write) -> io::Result<()>,
    ) -> Result<(), Failure> {
        print(|out| {
            if !self.json {
                return as_text(result, out);
            }
            serde_json::to_writer(&mut *out, result)?;
            writeln!(out)
        })
    }
}

pub fn lines(names: &[impl AsRef<str>], out: &mut dyn Write) -> io::Result<()> {
    names
        .iter()
        .try_for_each(|name| writeln!(out, "{}", name.as_ref()))
}

pub fn status(status: &Status, out: &mut dyn Write) -> io::Result<()> {
    let uptime = humantime::format_duration(std::time::Duration::from_secs(status.uptime_seconds));
    let credentials = if status.can_issue {
        "issued here"
    } else {
        "issued by your own CA"
    };
    fields(
        out,
        [
            ("health", status.problem.clone().unwrap_or("ok".to_owned())),
            ("version", status.version.clone()),
            ("uptime", uptime.to_string()),
            ("groups", status.groups.to_string()),
            ("members", status.members.to_string()),
            ("revocations", status.revocations.to_string()),
            (
                "waiting",
                format!("{} changes, {} epochs", status.queued, status.unsent_epochs),
            ),
            ("sent", sent(&status.sent)),
            ("shards", status.shards.to_string()),
            ("kernel", status.kernel.clone()),
            (
                "transport",
                format!("{} on {}", status.transport, status.interface),
            ),
            ("enrolment", status.enrolment.join(", ")),
            ("credentials", credentials.to_owned()),
            (
                "certificate",
                format!("valid until {}", status.certificate_expires),
            ),
        ],
    )?;
    let mut warning = status.warning.iter();
    warning.try_for_each(|warning| fields(out, [("warning", warning.clone())]))
}

pub fn group(group: &Group, out: &mut dyn Write) -> io::Result<()> {
    fields(
        out,
        [
            ("name", group.name.clone()),
            ("id", group.id.clone()),
            ("scheme", group.scheme.clone()),
            ("access", access(group).to_owned()),
            ("epoch", group.epoch.to_string()),
            ("members", group.members.to_string()),
            (
                "fingerprint",
                group
                    .fingerprint
                    .clone()
                    .unwrap_or("none (no members)".to_owned()),
            ),
            (
                "key age",
                format!("{:.1} s", group.key_age_ms as f64 / 1000.0),
            ),
            ("sent", sent(&group.sent)),
        ],
    )?;
    super::group_settings::print(group, out)
}

pub fn groups(groups: &[Group], out: &mut dyn Write) -> io::Result<()> {
    let width = groups
        .iter()
        .map(|group| group.name.len())
        .fold("NAME".len(), usize::max);
    writeln!(
        out,
        "{:width$}  {:9}  {:6}  {:>10}  {:>10}",
        "NAME", "SCHEME", "ACCESS", "MEMBERS", "EPOCH"
    )?;
    groups.iter().try_for_each(|group| {
        let Group {
            name,
            scheme,
            members,
            epoch,
            ..
        } = group;
        writeln!(
            out,
            "{name:width$}  {scheme:9}  {:6}  {members:>10}  {epoch:>10}",
            access(group)
        )
    })
}

pub fn fields<const N: usize>(out: &mut dyn Write, fields: [(&str, String); N]) -> io::Result<()> {
    fields
        .iter()
        .try_for_each(|(label, value)| writeln!(out, "{label:13}{}", one_line(value)))
}

fn sent(
    Sent {
        epochs,
        changes,
        wraps,
        packets,
        bytes,
        ..
    }: &Sent,
) -> String {
    format!("{epochs} epochs, {changes} changes, {wraps} wraps, {packets} packets, {bytes} bytes")
}

fn access(group: &Group) -> &'static str {
    if group.open { "open" } else { "closed" }
}
