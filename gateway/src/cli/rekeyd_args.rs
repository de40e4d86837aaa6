//! The command line of `rekeyd`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use rekey_manpage::Artefact;
use rekey_wire::GroupName;

use super::DEFAULT_CONFIG;
use crate::config::address;
use crate::init::Choices;

/// A multicast rekey gateway
///
/// Keeps a secret key shared by the current members of each group, and by nobody else. SIGHUP
/// reloads the config. SIGTERM finishes the epochs in hand and exits.
#[derive(Debug, Parser)]
#[command(
    name = "rekeyd",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage or input."
)]
pub struct Args {
    /// The gateway's config
    #[arg(long, global = true, value_name = "FILE", env = "REKEYD_CONFIG", default_value = DEFAULT_CONFIG)]
    pub config: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Write a config, keys and an empty store into a folder
    Init(Init),
    /// Check the config, the files that it names, the interface, and that the keys fit the store
    Check,
    /// Run the gateway in the foreground
    Run,
    /// Replace the store with a backup, giving every group new keys. Stop the gateway first
    ///
    /// With a [cluster] section, it fills an unused prefix in etcd. Stop every gateway first.
    Restore(Restore),
    /// Replace the master key or the signing key. Running members come through by themselves
    ///
    /// Stop the gateway first, or every gateway of a cluster; only a single gateway's signing key can
    /// be replaced while it runs. If the command breaks off, nothing is lost: run it again.
    RotateKey {
        key: RotatedKey,
        /// Take the key from this file of 64 hexadecimal digits [default: a random key]
        #[arg(long, value_name = "FILE")]
        new_key: Option<PathBuf>,
    },
    /// Turn a single gateway into a cluster, or leave one
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Print the man page or a shell's completions
    #[command(hide = true)]
    Generate { artefact: Artefact },
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum RotatedKey {
    /// Encrypts the store and its backups
    Master,
    /// Signs rekey packets
    Signing,
}

#[derive(Debug, clap::Args)]
pub struct Restore {
    /// A file written by `rekeyctl backup`
    pub file: PathBuf,
    /// The master key that the backup was made under, if that has been rotated since
    #[arg(long, value_name = "FILE")]
    pub backup_key: Option<PathBuf>,
    /// Also replace every member's individual key, as after a theft. All members then enrol again
    #[arg(long)]
    pub new_individual_keys: bool,
    /// Apply the evictions, leaves, revocations and deletions that this log shows after the backup
    ///
    /// The gateway's log as text or JSON, or the output of journalctl; - for standard input. Repeat
    /// it for each file, and for each gateway of a cluster. No addition is ever applied.
    #[arg(long, value_name = "LOG")]
    pub replay: Vec<PathBuf>,
    /// Go ahead though lines are missing from the log. Whoever they evicted gets keys again
    #[arg(long, requires = "replay")]
    pub accept_gaps: bool,
    /// Restore this group though the log shows that it was deleted; may be repeated
    #[arg(long, value_name = "GROUP", requires = "replay")]
    pub keep_group: Vec<GroupName>,
}

#[derive(Debug, Subcommand)]
pub enum ClusterCommand {
    /// Move this gateway's store into etcd; members keep their keys. Stop the gateway first
    Import,
    /// Forget the cluster that this gateway has been in, so that it may join or found another, or
    /// run alone. Stop the gateway first
    ///
    /// A cluster that it founds has no groups and no revocations. To get those back, restore a backup.
    Leave,
}

#[derive(Debug, clap::Args)]
pub struct Init {
    /// The folder, made if need be. No file in it is overwritten
    pub dir: PathBuf,
    /// The interface to multicast on [default: lo]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Where members enrol and catch up; may be repeated [default: the interface's address, port 7700]
    #[arg(long, value_name = "IP:PORT", value_parser = address::local)]
    listen: Vec<SocketAddr>,
    /// The address that goes into credentials, if not the one listened on; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_parser = address::remote)]
    advertise: Vec<String>,
    /// The first multicast address [default: 239.192.0.0]
    #[arg(long, value_name = "IP", value_parser = multicast)]
    multicast_address: Option<IpAddr>,
    /// The port of rekey packets; members' data uses the next [default: 7701]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..65_535))]
    multicast_port: Option<u16>,
    /// Serve the admin API over TLS here too
    #[arg(long, value_name = "IP:PORT", value_parser = address::local)]
    admin_listen: Option<SocketAddr>,
    /// Where metrics and health are served [default: 127.0.0.1:7704]
    #[arg(long, value_name = "IP:PORT", value_parser = address::local)]
    metrics_listen: Option<SocketAddr>,
    /// Serve no metrics or health
    #[arg(long, conflicts_with = "metrics_listen")]
    no_metrics: bool,
}

impl Init {
    pub fn choices(&self) -> Choices {
        Choices {
            listen: self.listen.clone(),
            advertise: self.advertise.clone(),
            interface: self.interface.clone(),
            multicast_address: self.multicast_address,
            multicast_port: self.multicast_port,
            admin_listen: self.admin_listen,
            metrics_listen: self
                .metrics_listen
                .map(|address| vec![address])
                .or(self.no_metrics.then(Vec::new)),
        }
    }
}

fn multicast(text: &str) -> Result<IpAddr, String> {
    let address = address::ip(text)?;
    address
        .is_multicast()
        .then_some(address)
        .ok_or_else(|| "it is not a multicast address".to_owned())
}
