//! The commands of `rekeyctl member`.

mod change;
mod show;

use std::path::PathBuf;

use clap::Subcommand;
use rekey_admin::{Client, ClientError};
use rekey_wire::{GroupName, MemberName};

use self::change::{Difference, Printed};
use super::list_file::ListOptions;
use super::output::{self, Output, remark};
use crate::failure::Failure;

#[derive(Debug, Subcommand)]
pub enum MemberCommand {
    /// Add names, in one epoch
    Add(Named),
    /// Evict names, in one epoch. They stay out until they are added again
    Evict(Named),
    /// Add the names in a file: one a line, or a column of a table
    Import(Import),
    /// Make a group's members those in a file, in one epoch if there are at most 1,048,576 changes
    Sync(Synced),
    /// Print the members' names, one a line
    List {
        group: GroupName,
        /// Only those that have not enrolled since they were added
        #[arg(long)]
        never_enrolled: bool,
    },
    /// Show a name's groups, enrolments and credentials, and why it is out where it is out
    Show {
        #[arg(value_parser = MemberName::normalised)]
        name: MemberName,
    },
}

#[derive(Debug, clap::Args)]
pub struct Named {
    group: GroupName,
    #[arg(required = true, value_name = "NAME", value_parser = MemberName::normalised)]
    names: Vec<MemberName>,
}

#[derive(Debug, clap::Args)]
pub struct Import {
    group: GroupName,
    /// One name a line, CSV, .xlsx, JSON or a printed table; - for standard input
    file: PathBuf,
    #[command(flatten)]
    list: ListOptions,
    /// Evict the names instead of adding them
    #[arg(long)]
    evict: bool,
    /// Print the names that would be added or evicted, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Debug, clap::Args)]
pub struct Synced {
    group: GroupName,
    /// One name a line, CSV, .xlsx, JSON or a printed table; - for standard input
    file: PathBuf,
    #[command(flatten)]
    list: ListOptions,
    /// Print the names that would be evicted (-) and added (+), and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go ahead though the list is empty, under half the group's size, or of other names altogether
    #[arg(long, short)]
    yes: bool,
}

/// `client` is asked for once the input has been read, since a dry run can do without.
pub async fn run(
    command: &MemberCommand,
    client: impl FnOnce() -> Result<Client, Failure>,
    output: Output,
) -> Result<(), Failure> {
    match command {
        MemberCommand::Add(Named { group, names }) => {
            let difference = Difference::one_way(names, false);
            difference
                .apply(&client()?, group, Printed::EachName, output)
                .await
        }
        MemberCommand::Evict(Named { group, names }) => {
            let difference = Difference::one_way(names, true);
            difference
                .apply(&client()?, group, Printed::EachName, output)
                .await
        }
        MemberCommand::Import(flags) => {
            let names = flags.list.read(&flags.file)?;
            if flags.dry_run {
                return preview_import(flags, &names, client(), output).await;
            }
            let difference = Difference::one_way(&names, flags.evict);
            difference
                .apply(&client()?, &flags.group, Printed::Counts, output)
                .await
        }
        MemberCommand::Sync(flags) => {
            let names = flags.list.read_or_empty(&flags.file)?;
            sync(flags, &names, &client()?, output).await
        }
        MemberCommand::Show { name } => output.show(&client()?.member(name).await?, show::print),
        MemberCommand::List {
            group,
            never_enrolled,
        } => {
            let names = match never_enrolled {
                true => client()?.members_never_enrolled(group).await?,
                false => client()?.members(group).await?,
            };
            output.show(&names, |names, out| output::lines(names, out))
        }
    }
}

/// Scripts check lists this way with no gateway at hand, so without the group it prints every name.
async fn preview_import(
    flags: &Import,
    names: &[MemberName],
    client: Result<Client, Failure>,
    output: Output,
) -> Result<(), Failure> {
    let members = match client {
        Ok(client) => client.members(&flags.group).await,
        Err(cause) => Err(ClientError::Input(cause.to_string())),
    };
    let (changed, summary) = match &members {
        Ok(members) => {
            let changed = Difference::effective(members, names, flags.evict);
            let (count, rest) = (changed.len(), names.len() - changed.len());
            let summary = match flags.evict {
                true => format!("would evict: {count}, not a member: {rest}"),
                false => format!("would add: {count}, already a member: {rest}"),
            };
            (changed, format!("{summary}; nothing was changed"))
        }
        Err(cause) => (
            names.iter().map(MemberName::as_str).collect(),
            format!("these are all the names in the list, not compared with the group: {cause}"),
        ),
    };
    output.show(&changed, |names, out| output::lines(names, out))?;
    remark(&summary);
    Ok(())
}

async fn sync(
    flags: &Synced,
    names: &[MemberName],
    client: &Client,
    output: Output,
) -> Result<(), Failure> {
    let members = client.members(&flags.group).await?;
    let difference = Difference::between(&members, names);
    let (evicted, added) = (difference.evict.len(), difference.add.len());
    let doubt = doubt(members.len(), evicted, added).filter(|_| !flags.yes);
    if flags.dry_run {
        output.show(&difference, Difference::print)?;
        let kept = members.len() - evicted;
        let needs = doubt.map(|doubt| format!("; {doubt}, so it needs --yes"));
        remark(&format!(
            "would evict: {evicted}, add: {added}, keep: {kept}; nothing was changed{}",
            needs.unwrap_or_default()
        ));
        return Ok(());
    }
    if let Some(doubt) = doubt {
        return Err(Failure::input(format!(
            "{doubt}, and would evict {evicted} of the {} members of {}; nothing was changed. \
             Look with --dry-run, and add --yes if that is meant",
            members.len(),
            flags.group
        )));
    }
    difference
        .apply(client, &flags.group, Printed::Counts, output)
        .await
}

/// Why the list looks like an export that broke off, or like the wrong file or column.
fn doubt(members: usize, evicted: usize, added: usize) -> Option<&'static str> {
    let kept = members - evicted;
    if kept + added == 0 {
        Some("the list is empty")
    } else if 2 * (kept + added) < members {
        Some("the list is less than half the size of the group")
    } else if members >= 10 && 10 * kept < members {
        Some("the list has less than a tenth of the group's members")
    } else {
        None
    }
}
