//! The commands of `rekeyctl group`.

use std::io::{self, IsTerminal, Write};

use clap::Subcommand;
use rekey_admin::Client;
use rekey_keytree::Scheme;
use rekey_wire::GroupName;
use serde_json::json;

use super::group_settings::SettingsFlags;
use super::output::{self, Output};
use crate::failure::Failure;

#[derive(Debug, Subcommand)]
pub enum GroupCommand {
    /// Create a group with no members
    Create {
        group: GroupName,
        /// lkh, oft or lkh-chain [default: lkh]
        #[arg(long, value_name = "S", default_value = "lkh", hide_default_value = true, value_parser = scheme)]
        scheme: Scheme,
        /// Let any member's credential join by itself
        #[arg(long)]
        open: bool,
        /// Succeed if the group exists and is as asked, so that a script can be run twice
        #[arg(long)]
        if_not_exists: bool,
        #[command(flatten)]
        settings: SettingsFlags,
    },
    /// Change a group's key times, budget or data address
    Set {
        group: GroupName,
        #[command(flatten)]
        settings: SettingsFlags,
    },
    /// Show a group's epoch, size, key fingerprint, settings and addresses
    Show { group: GroupName },
    /// Replace the group key now
    Rotate { group: GroupName },
    /// Delete a group, with its members and keys
    Delete {
        group: GroupName,
        /// Do not ask first. Only on a terminal does it ask, and only if the group has members
        #[arg(long, short)]
        yes: bool,
    },
    /// List the groups
    List,
}

pub async fn run(command: &GroupCommand, client: &Client, output: Output) -> Result<(), Failure> {
    let group = match command {
        GroupCommand::Create {
            group,
            scheme,
            open,
            if_not_exists,
            settings,
        } => match if_not_exists {
            true => {
                client
                    .ensure_group(group, *scheme, *open, &settings.change())
                    .await?
            }
            false => {
                client
                    .create_group_with(group, *scheme, *open, &settings.change())
                    .await?
            }
        },
        GroupCommand::Set { group, settings } => match settings.change() {
            change if change.is_empty() => {
                return Err(Failure::input("give a setting to change (see --help)"));
            }
            change => client.set_group(group, &change).await?,
        },
        GroupCommand::Show { group } => client.group(group).await?,
        GroupCommand::Rotate { group } => client.rotate(group).await?,
        GroupCommand::List => {
            let groups = client.groups().await?;
            return output.show(&groups, |groups, out| output::groups(groups, out));
        }
        GroupCommand::Delete { group, yes } => {
            if !yes && io::stdin().is_terminal() && io::stderr().is_terminal() {
                confirm_deletion(group, client.group(group).await?.members)?;
            }
            client.delete_group(group).await?;
            return output.show(&json!({ "deleted": group.as_str() }), |_, out| {
                writeln!(out, "deleted group {group}")
            });
        }
    };
    output.show(&group, output::group)
}

fn confirm_deletion(group: &GroupName, members: u32) -> Result<(), Failure> {
    if members == 0 {
        return Ok(());
    }
    let plural = if members == 1 { "" } else { "s" };
    let mut answer = String::new();
    write!(
        io::stderr(),
        "Delete group {group}, and cut off its {members} member{plural}? [y/N] "
    )
    .and_then(|()| io::stdin().read_line(&mut answer))
    .map_err(Failure::failed)?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::failed(format!("group {group} was not deleted"))),
    }
}

fn scheme(name: &str) -> Result<Scheme, rekey_keytree::SchemeError> {
    name.parse().and_then(Scheme::served)
}
