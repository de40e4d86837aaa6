//! Carries out the commands of `rekeyd`.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;
use rekey_engine::IndividualKeys;
use rekey_manpage::generate;
use rekey_text::one_line;
use rekey_transport::Interface;

use super::output::print;
use super::rekeyd_args::{Args, ClusterCommand, Command, Restore, RotatedKey};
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
        Command::Restore(flags) => restore(&args.config, &flags),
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
    if config.cluster.is_none() && !config.state.is_dir() {
        warnings.push(config.origin.describe(
            "store.folder",
            format!("there is no folder {}", config.state.display()),
        ));
    }
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "rekeyd: warning: {}", one_line(&warning));
    }
    print(|out| writeln!(out, "{}: ok", file.display()))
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

fn restore(config: &Path, flags: &Restore) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    let config = Config::load(config)?;
    let archive = rotation::open_backup(&config, &flags.file, flags.backup_key.as_deref())?;
    let individual = match flags.new_individual_keys {
        true => IndividualKeys::Replaced,
        false => IndividualKeys::Kept,
    };
    let restored = match &config.cluster {
        Some(cluster) => {
            let setup = Setup::load(&config.origin.file)?;
            rekey_cluster::restore(&setup.cluster_params(cluster)?, &archive, individual)
                .map_err(|error| setup.explain(error))?
        }
        None => rekey_engine::restore(
            &archive,
            &config.state,
            &config.read_master_key()?,
            individual,
        )?,
    };
    print(|out| writeln!(out, "{restored}"))
}
