//! The command line of `rekeyctl`.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use rekey_manpage::Artefact;
use rekey_wire::MemberName;

use super::DEFAULT_CONFIG;
use super::credential::args as credential;
use super::group::GroupCommand;
use super::member::MemberCommand;

/// Control a rekeyd gateway
///
/// Reaches the gateway on this machine through the Unix socket that its config names, or any
/// gateway over TLS with an admin credential. A change is durable by the time it is reported.
#[derive(Debug, Parser)]
#[command(
    name = "rekeyctl",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage or input."
)]
pub struct Args {
    /// The config of the gateway on this machine
    #[arg(long, global = true, value_name = "FILE", env = "REKEYD_CONFIG", default_value = DEFAULT_CONFIG)]
    pub config: PathBuf,
    /// Use this Unix socket, and read no config
    #[arg(long, global = true, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Reach the gateway over TLS with this admin credential, and read no config
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "socket")]
    pub credential: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Show the gateway's health and totals
    Status,
    /// Create, set, show, rotate, delete and list groups
    #[command(subcommand)]
    Group(GroupCommand),
    /// Add, evict, import, sync, list and show members
    #[command(subcommand)]
    Member(MemberCommand),
    /// Issue, list and revoke credentials and invitations
    #[command(subcommand)]
    Credential(CredentialCommand),
    /// Show the cluster, and drain its gateways
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Write a copy of all groups and revocations, encrypted under the master key
    Backup {
        /// An earlier backup there is replaced, once the new one is whole
        file: PathBuf,
    },
    /// Print the man page or a shell's completions
    #[command(hide = true)]
    Generate { artefact: Artefact },
}

#[derive(Debug, Subcommand)]
pub enum CredentialCommand {
    /// Write the one file that a member needs to enrol. This adds the name to no group
    Issue(credential::Issue),
    /// Write an invitation, which a device exchanges once for a renewable credential with a key of its own
    Invite(credential::Invite),
    /// List the credentials and open invitations that have been issued, and the revoked names
    List(credential::List),
    /// Void every credential issued to a name so far, and evict it from every group
    Revoke {
        #[arg(value_parser = MemberName::normalised)]
        name: MemberName,
    },
}

#[derive(Debug, Subcommand)]
pub enum ClusterCommand {
    /// Show the gateways, their groups and etcd's members
    Status,
    /// Move a gateway's groups to the others, and give it none until it is resumed
    Drain {
        /// [default: the gateway that is reached]
        gateway: Option<String>,
    },
    /// Let a drained gateway have groups again
    Resume {
        /// [default: the gateway that is reached]
        gateway: Option<String>,
    },
    /// Take a gateway that is gone for good out of the status and of new credentials
    Forget { gateway: String },
}
