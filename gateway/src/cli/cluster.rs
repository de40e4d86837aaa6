//! Carries out `rekeyctl cluster`.

use std::io::{self, Write};

use rekey_admin::{Client, ClusterStatus};
use rekey_text::one_line;

use super::output::Output;
use super::rekeyctl_args::ClusterCommand;
use crate::failure::Failure;

/// Each command ends by showing the cluster as it is then.
pub async fn run(command: &ClusterCommand, client: &Client, output: Output) -> Result<(), Failure> {
    let cluster = match command {
        ClusterCommand::Status => client.cluster().await,
        ClusterCommand::Drain { gateway } => client.drain(gateway.as_deref()).await,
        ClusterCommand::Resume { gateway } => client.resume(gateway.as_deref()).await,
        ClusterCommand::Forget { gateway } => client.forget(gateway).await,
    };
    output.show(&cluster?, describe)
}

fn describe(cluster: &ClusterStatus, out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "health  {}",
        one_line(cluster.problem.as_deref().unwrap_or("ok"))
    )?;
    writeln!(
        out,
        "groups  {}, {} without an owner",
        cluster.groups, cluster.unowned_groups
    )?;
    let gateways = cluster.gateways.iter().map(|gateway| {
        let known = |count: u64| {
            gateway
                .version
                .as_ref()
                .map_or("-".to_owned(), |_| count.to_string())
        };
        [
            format!(
                "{}{}",
                gateway.name,
                if gateway.name == cluster.gateway {
                    " *"
                } else {
                    ""
                }
            ),
            gateway.state.clone(),
            gateway.groups.to_string(),
            known(gateway.members),
            known(gateway.standby_groups as u64),
            known(gateway.standby_lag_epochs),
            gateway.enrolment.join(","),
            gateway.problem.clone().unwrap_or_default(),
        ]
    });
    table(
        [
            "GATEWAY",
            "STATE",
            "GROUPS",
            "MEMBERS",
            "STANDBY",
            "LAG",
            "ENROLMENT",
            "",
        ],
        gateways,
        out,
    )?;
    let members = cluster.etcd.iter().map(|member| {
        [
            member.endpoint.clone(),
            member.state.clone(),
            member.version.clone().unwrap_or("-".to_owned()),
            match member.size_bytes {
                0 => "-".to_owned(),
                bytes => format!("{} MiB", bytes.div_ceil(1 << 20)),
            },
            member.problem.clone().unwrap_or_default(),
        ]
    });
    table(["ETCD", "STATE", "VERSION", "SIZE", ""], members, out)
}

fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    out: &mut dyn Write,
) -> io::Result<()> {
    let rows: Vec<_> = [heading.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    writeln!(out)?;
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        writeln!(out, "{}", one_line(cells.join("  ").trim_end()))
    })
}
