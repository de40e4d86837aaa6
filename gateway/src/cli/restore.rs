//! `rekeyd restore`: a backup, less what the logs and the replaced store show was taken away since.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use rekey_audit::History;
use rekey_cluster::Params;
use rekey_engine::{Amended, IndividualKeys, Later, Revocation};
use rekey_store::{Embedded, MasterKey, OpenError};
use rekey_text::quote;

use super::output::{print, warn};
use super::rekeyd_args::Restore;
use crate::config::Config;
use crate::daemon::{Setup, UNWRITTEN_AUDIT};
use crate::failure::Failure;
use crate::rotation;

/// More gaps than this are only counted.
const GAPS_SHOWN: usize = 20;

pub fn run(config: &Path, flags: &Restore) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    let config = Config::load(config)?;
    let archive = rotation::open_backup(&config, &flags.file, flags.backup_key.as_deref())?;
    let individual = match flags.new_individual_keys {
        true => IndividualKeys::Replaced,
        false => IndividualKeys::Kept,
    };
    let mut later = Later::from(History::since(SystemTime::UNIX_EPOCH + archive.made));
    if !flags.replay.is_empty() {
        read_logs(flags, &config.state, &mut later.history)?;
    }
    let restored = match &config.cluster {
        Some(cluster) => {
            let setup = Setup::load(&config.origin.file)?;
            let params = setup.cluster_params(cluster)?;
            keep_revocations_of_cluster(&setup, &params, &mut later.history)?;
            // A gateway that has only ever been in a cluster has the empty store that `init` made.
            let _ = keep_revocations_of_store(&config.state, &setup.master_key, &mut later.history);
            rekey_cluster::restore(&params, &archive, individual, &mut later)
                .map_err(|error| setup.explain(error))?
        }
        None => {
            let master = config.read_master_key()?;
            let kept = keep_revocations_of_store(&config.state, &master, &mut later.history);
            let restored =
                rekey_engine::restore(&archive, &config.state, &master, individual, &mut later)?;
            if let Err(cause) = kept {
                warn(&format!(
                    "the revocations of the replaced store were not kept, because {cause}"
                ));
            }
            restored
        }
    };
    print(|out| {
        writeln!(out, "{restored}")?;
        report(&later, !flags.replay.is_empty(), out)
    })
}

/// Fails, before anything is changed, if the logs cannot be relied on.
fn read_logs(flags: &Restore, folder: &Path, history: &mut History) -> Result<(), Failure> {
    let unwritten = Some(folder.join(UNWRITTEN_AUDIT)).filter(|path| path.exists());
    let mut lines = 0;
    for path in flags.replay.iter().chain(&unwritten) {
        let read = match path == Path::new("-") {
            true => history.read(io::stdin().lock()),
            false => File::open(path).and_then(|file| history.read(file)),
        };
        match read.map_err(|cause| Failure::input(format!("{}: {cause}", path.display())))? {
            0 if flags.replay.len() > 1 => warn(&format!("{} has no audit line", path.display())),
            count => lines += count,
        }
    }
    if lines == 0 {
        return Err(Failure::input(
            "the log has no numbered audit line, so nothing was changed; give the gateway's stderr, \
             or what `journalctl -u rekeyd` prints",
        ));
    }
    let gaps = history.gaps();
    for gap in gaps.iter().take(GAPS_SHOWN) {
        warn(&format!("gap in the log: {gap}"));
    }
    if let Some(more @ 1..) = gaps.len().checked_sub(GAPS_SHOWN) {
        warn(&format!("the log has {more} more gaps"));
    }
    if !gaps.is_empty() && !flags.accept_gaps {
        return Err(Failure::input(
            "the log has a gap that may hide evictions, so nothing was changed; give the missing \
             lines with another --replay, or go ahead with --accept-gaps",
        ));
    }
    for group in &flags.keep_group {
        history.keep_group(group.clone());
    }
    Ok(())
}

/// The error says why the store that is there cannot be read.
fn keep_revocations_of_store(
    folder: &Path,
    master: &MasterKey,
    history: &mut History,
) -> Result<(), String> {
    let store = match Embedded::open(folder, master) {
        Ok(store) => store,
        Err(OpenError::Missing(_)) => return Ok(()),
        Err(OpenError::Damaged { problem, .. }) => return Err(format!("it is damaged: {problem}")),
        Err(OpenError::WrongKey(..)) => return Err("it has another master key".to_owned()),
        Err(cause) => return Err(cause.to_string()),
    };
    let read = (store.reader().view()).and_then(|view| Revocation::read_after(&view, 0));
    keep(read.map_err(|cause| cause.to_string())?, history);
    Ok(())
}

fn keep_revocations_of_cluster(
    setup: &Setup,
    params: &Params<'_>,
    history: &mut History,
) -> Result<(), Failure> {
    if let Some(prefix) =
        rekey_cluster::earlier_prefix(params).map_err(|error| setup.explain(error))?
    {
        match rekey_cluster::revocations_under(params, &prefix) {
            Ok(revocations) => keep(revocations, history),
            Err(cause) => warn(&format!(
                "the revocations of the cluster under {prefix:?} cannot be kept: {cause}"
            )),
        }
    }
    Ok(())
}

fn keep(revocations: Vec<Revocation>, history: &mut History) {
    for Revocation { name, until_ms, .. } in revocations {
        history.revoke(name, until_ms);
    }
}

fn report(later: &Later, replayed: bool, out: &mut dyn Write) -> io::Result<()> {
    if replayed || later.revocations > 0 {
        writeln!(out, "Later revocations applied: {}.", later.revocations)?;
    }
    for (group, amended) in &later.groups {
        writeln!(out, "Group {group}: {}.", describe(amended))?;
    }
    if !replayed {
        return writeln!(
            out,
            "Evictions and revocations made after that time must be repeated, or applied with --replay: \
             until they are, those members get keys again. Later additions and group changes are lost too."
        );
    }
    for group in later.history.other_groups() {
        writeln!(
            out,
            "Group {}: in the log but not in the backup, so it is lost.",
            quote(group)
        )?;
    }
    for end in later.history.ends() {
        writeln!(out, "The log of {end}.")?;
    }
    writeln!(
        out,
        "Evictions and revocations that the log lacks must be repeated. Later additions, groups and \
         settings are lost; `rekeyctl member sync` brings a group's list back."
    )
}

fn describe(amended: &Amended) -> String {
    if amended.deleted {
        return "left out, as it was deleted; --keep-group would restore it".to_owned();
    }
    let counts = [
        (amended.removed, "removed"),
        (amended.barred, "kept out"),
        (amended.rekeyed, "given a new individual key"),
        (amended.not_added, "added later and not restored"),
    ];
    let told = counts.iter().filter(|&&(count, _)| count > 0);
    Vec::from_iter(told.map(|(count, what)| format!("{count} {what}"))).join(", ")
}
