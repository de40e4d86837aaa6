//! The command lines of `rekeyctl credential issue`, `invite` and `list`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use rekey_admin::{CredentialState, check_invitation_time, check_lifetime};
use rekey_wire::{GroupName, MemberName};

use crate::cli::list_file::ListOptions;

/// One name and its file, or a list of names and their folder.
#[derive(Debug, Args)]
pub struct Recipients {
    #[arg(value_parser = MemberName::normalised, required_unless_present = "from", conflicts_with_all = ["from", "ListOptions", "skip_existing"])]
    pub name: Option<MemberName>,
    /// Take the names from a list, as `member import` reads it; - for standard input
    #[arg(long, value_name = "LIST")]
    pub from: Option<PathBuf>,
    /// The file to make, with mode 600; - for standard output. With --from, a folder for one file a
    /// name. No file is ever overwritten
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// With --from, leave out the names that have a file in the folder already
    #[arg(long)]
    pub skip_existing: bool,
    #[command(flatten)]
    pub list: ListOptions,
}

#[derive(Debug, Args)]
pub struct Issue {
    /// How long it is valid, such as 90d [default: pki.credential_lifetime]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub lifetime: Option<Duration>,
    /// Let its member renew it, each time for as long again, until the name is revoked
    #[arg(long, conflicts_with = "admin")]
    pub renewable: bool,
    /// Certify the key of this certificate request, in PEM or DER; - for standard input. Nothing
    /// else in the request counts
    #[arg(long, value_name = "FILE", conflicts_with = "from")]
    pub csr: Option<PathBuf>,
    /// Make it for `rekeyctl --credential`, and not for a member
    #[arg(long, conflicts_with = "from")]
    pub admin: bool,
    /// Limit the admin to these groups
    #[arg(long, value_name = "A,B", requires = "admin", value_delimiter = ',')]
    pub groups: Option<Vec<GroupName>>,
    /// Let the admin change nothing
    #[arg(long, requires = "admin")]
    pub read_only: bool,
    #[command(flatten)]
    pub recipients: Recipients,
}

#[derive(Debug, Args)]
pub struct Invite {
    /// How long the invitation can be accepted, up to 30d [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = invitation_time)]
    pub valid_for: Option<Duration>,
    /// How long the credential and each of its renewals are valid [default: pki.credential_lifetime]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub lifetime: Option<Duration>,
    #[command(flatten)]
    pub recipients: Recipients,
}

#[derive(Debug, Args)]
pub struct List {
    /// Only those of this name
    #[arg(value_parser = MemberName::normalised)]
    pub name: Option<MemberName>,
    /// Only those that are valid, expired or revoked
    #[arg(long)]
    pub state: Option<CredentialState>,
    /// The same as --state revoked
    #[arg(long, conflicts_with = "state")]
    pub revoked: bool,
    /// Only those that are valid now and expire within this time, such as 30d
    #[arg(long, alias = "expiring", value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with_all = ["state", "revoked"])]
    pub expiring_within: Option<Duration>,
}

fn lifetime(text: &str) -> Result<Duration, String> {
    check_lifetime(humantime::parse_duration(text).map_err(|cause| cause.to_string())?)
}

fn invitation_time(text: &str) -> Result<Duration, String> {
    check_invitation_time(humantime::parse_duration(text).map_err(|cause| cause.to_string())?)
}
