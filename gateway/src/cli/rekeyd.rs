//! Carries out the commands of `rekeyd`.

use std::path::Path;

use clap::CommandFactory;
use rekey_cluster::SetupError;
use rekey_manpage::generate;
use rekey_store::{Embedded, OpenError};
use rekey_transport::Interface;

use super::output::{print, warn};
use super::rekeyd_args::{Args, ClusterCommand, Command, RotatedKey};
use crate::config::Config;
use crate::daemon::{self, Setup};
use crate::failure::Failure;
use crate::init::init;
use crate::rotation;

pub fn run(args: Args) -> Result<(), Failure> {
    match args.command {
        Command::Init(flags) => {
            let file = init(&flags.dir, flags.choices())?;
            print(|out| {
                writeln!(
                    out,
                    "wrote {}, with keys and an empty store beside it",
                    file.display()
                )?;
                writeln!(
                    out,
                    "keep a copy of the .key files: a backup is of no use without them"
                )
            })
        }
        Command::Check => check(&args.config),
        Command::Run => daemon::run(&args.config),
        Command::Restore(flags) => super::restore::run(&args.config, &flags),
        Command::RotateKey { key, new_key } => rotate_key(&args.config, key, new_key.as_deref()),
        Command::Cluster(ClusterCommand::Import) => import(&args.config),
        Command::Cluster(ClusterCommand::Leave) => leave(&args.config),
        Command::Generate { artefact } => print(|out| generate(artefact, Args::command(), out)),
    }
}

fn check(file: &Path) -> Result<(), Failure> {
    let setup = Setup::load(file)?;
    let config = &setup.config;
    config.check_scope()?;
    let mut warnings = setup.warnings();
    // Warnings only, since a service may be checked before its network and folders are there.
    for (key, address) in config
        .listeners()
        .filter(|(_, address)| !address.ip().is_unspecified())
    {
        warnings.extend(
            Interface::owning(address.ip())
                .err()
                .map(|cause| config.origin.describe(key, cause)),
        );
    }
    warnings.extend(check_keys(&setup)?);
    warnings.iter().for_each(|warning| warn(warning));
    print(|out| writeln!(out, "{}: ok", file.display()))
}

/// Holds the keys against the store or the cluster. Returns a warning if that cannot be done.
fn check_keys(setup: &Setup) -> Result<Option<String>, Failure> {
    let Config {
        origin,
        state,
        cluster,
        ..
    } = &setup.config;
    if let Some(cluster) = cluster {
        return match rekey_cluster::check_keys(&setup.cluster_params(cluster)?) {
            Ok(()) => Ok(None),
            Err(wrong @ SetupError::Wrong { .. }) => Err(setup.explain(wrong)),
            Err(other) => Ok(Some(format!(
                "{}; the keys were not compared with the cluster's",
                setup.explain(other)
            ))),
        };
    }
    match Embedded::check_key(state, &setup.master_key) {
        Ok(()) => Ok(None),
        Err(wrong @ OpenError::WrongKey(..)) => Err(origin.blame("store.master_key", wrong)),
        Err(_) if !state.is_dir() => {
            let cause = format!("there is no folder {}", state.display());
            Ok(Some(origin.describe("store.folder", cause)))
        }
        Err(other) => Ok(Some(origin.describe("store.folder", other))),
    }
}

fn leave(config: &Path) -> Result<(), Failure> {
    let left = rekey_cluster::leave(&Config::load(config)?.state).map_err(Failure::failed)?;
    print(|out| match left {
        true => writeln!(
            out,
            "this gateway has forgotten its cluster; nothing in etcd was changed"
        ),
        false => writeln!(out, "this gateway remembers no cluster"),
    })
}

fn import(config: &Path) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    let setup = Setup::load(config)?;
    let unset = || {
        setup
            .config
            .origin
            .blame("cluster.etcd", "set it, and cluster.name, first")
    };
    let params = setup.cluster_params(setup.config.cluster.as_ref().ok_or_else(unset)?)?;
    let (groups, aside) = rekey_cluster::import(&params).map_err(|error| setup.explain(error))?;
    print(|out| {
        writeln!(out, "groups moved into etcd: {groups}")?;
        writeln!(
            out,
            "the old store is now in {}; never run it again",
            aside.display()
        )
    })
}

fn rotate_key(config: &Path, key: RotatedKey, new_key: Option<&Path>) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    let told = match key {
        RotatedKey::Master => rotation::rotate_master_key(config, new_key)?,
        RotatedKey::Signing => rotation::rotate_signing_key(config, new_key)?,
    };
    print(|out| write!(out, "{told}"))
}
