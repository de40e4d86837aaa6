//! The command line of `rekey-member`. Its help texts are also the man page.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use rekey_member::Options;
use rekey_transport::Interface;
use rekey_wire::GroupName;

use crate::failure::Failure;

use crate::flow::FlowAddress;

/// Follow the key of a rekeyd group, and encrypt with it
#[derive(Parser)]
#[command(name = "rekey-member", version)]
#[command(
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage or input, 3 evicted or revoked."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Follow the group key, and print a line of JSON for each new one
    Watch(Watch),
    /// Send stdin to the group and write what others send to stdout, encrypted in between
    Pipe(Pipe),
    /// Carry the UDP datagrams of unchanged programs through the group, encrypted in between
    Tunnel(Tunnel),
    /// Leave the group
    Leave(Membership),
    /// Make a key pair, and exchange an invitation for a credential
    Accept(Accept),
    /// Renew a credential now. A running member does so by itself
    Renew(Renew),
    /// Print the man page or shell completions
    #[command(hide = true)]
    Generate { what: Generated },
}

#[derive(Args)]
pub struct Membership {
    #[command(flatten)]
    pub paths: CredentialPaths,
    /// The name of the group
    #[arg(long, env = "REKEY_GROUP", value_parser = GroupName::new)]
    pub group: GroupName,
    #[command(flatten)]
    pub network: Network,
}

#[derive(Args)]
pub struct Accept {
    /// The file from `rekeyctl credential invite`; - for standard input
    pub invitation: PathBuf,
    /// The credential to make, with mode 600. It is never overwritten
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// Take a file from `rekeyctl credential issue --csr` instead, and add the request's private key
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    #[command(flatten)]
    pub network: Network,
}

#[derive(Args)]
pub struct Renew {
    #[command(flatten)]
    pub paths: CredentialPaths,
    #[command(flatten)]
    pub network: Network,
}

#[derive(Args)]
pub struct CredentialPaths {
    /// The file from `rekeyctl credential issue` or `rekey-member accept`
    ///
    /// A running member reads it again when it changes and on SIGHUP, and replaces it with each renewal.
    #[arg(long, value_name = "FILE", env = "REKEY_CREDENTIAL")]
    pub credential: PathBuf,
    /// Keep renewals in this file, for a credential that cannot be written
    #[arg(long, value_name = "FILE", env = "REKEY_RENEWED_CREDENTIAL")]
    pub renewed_credential: Option<PathBuf>,
}

#[derive(Args)]
pub struct Network {
    /// The network interface to use [default: the one that leads to the gateway]
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
    /// Take multicast on this interface, such as a one-way feed; --interface is then only for unicast
    #[arg(long, value_name = "NAME")]
    pub multicast_interface: Option<String>,
    /// How long to wait for the interface, and for gateways that are down or busy, before the first answer
    #[arg(long, value_name = "SECONDS", default_value_t = 15)]
    pub timeout: u32,
}

#[derive(Args)]
pub struct Watch {
    #[command(flatten)]
    pub membership: Membership,
    /// Keep the exported key in this file: private, replaced atomically, removed on expiry or eviction
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The group that owns the key file, by name or number. This program's user must be in it
    #[arg(long, value_name = "GROUP", requires = "key_file")]
    pub key_file_group: Option<String>,
    /// The key file's permissions, in octal [default: 600, or 640 with --key-file-group]
    #[arg(long, value_name = "MODE", requires = "key_file", value_parser = file_mode)]
    pub key_file_mode: Option<u32>,
    /// The label to export the key under. Each label gives an unrelated key
    #[arg(long, default_value = "default")]
    pub label: String,
    /// The length of the exported key, up to 8160
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..=8160))]
    pub key_bytes: u16,
    /// How the exported key is written, to the key file and to the command
    #[arg(long, value_name = "FORMAT", default_value = "hex")]
    pub key_format: KeyFormat,
    /// Run this shell command for each key, and on expiry or eviction
    ///
    /// The exported key is on its stdin. REKEY_EVENT (key, expired or ended), REKEY_GROUP,
    /// REKEY_EPOCH, REKEY_FINGERPRINT, REKEY_ACTIVE_IN_MS and REKEY_KEY_FILE are in its
    /// environment. Nothing is substituted into the command. It may take 30 seconds.
    #[arg(long, value_name = "COMMAND")]
    pub exec: Option<OsString>,
    /// Serve Prometheus metrics at http://ADDRESS/metrics, as in 127.0.0.1:7705
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<SocketAddr>,
}

#[derive(Args)]
pub struct Pipe {
    #[command(flatten)]
    pub membership: Membership,
    /// What to do at the end of stdin
    #[arg(long, value_name = "ACTION", default_value = "auto")]
    pub at_eof: AtEof,
    /// The most to send, in megabits per second. Multicast has no flow control
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    pub rate_mbps: u32,
    /// The TTL or hop limit of what is sent. 1 stays on the local network
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    pub ttl: u8,
}

#[derive(Args)]
pub struct Tunnel {
    #[command(flatten)]
    pub membership: Membership,
    /// Take plain datagrams in at this local or multicast address. May be repeated
    ///
    /// FLOW is a name that keeps a stream apart from the group's others, as in video=127.0.0.1:5000.
    #[arg(
        long,
        value_name = "[FLOW=]ADDRESS:PORT",
        required_unless_present = "to"
    )]
    pub from: Vec<FlowAddress>,
    /// Hand what other members send in the flow to this local or multicast address. May be repeated
    #[arg(long, value_name = "[FLOW=]ADDRESS:PORT")]
    pub to: Vec<FlowAddress>,
    /// Let plain text onto this interface, for the addresses that are not on loopback
    #[arg(long, value_name = "NAME")]
    pub plain_interface: Option<String>,
    /// The TTL or hop limit of the sealed datagrams. 1 stays on the local network
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    pub ttl: u8,
    /// Serve Prometheus metrics at http://ADDRESS/metrics, as in 127.0.0.1:7706
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<SocketAddr>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum KeyFormat {
    /// One line of hexadecimal digits
    Hex,
    /// The bytes themselves
    Raw,
    /// One line of JSON with the epoch, the fingerprint, the key in hexadecimal and its expiry
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum AtEof {
    /// Listen if stdin was empty, else exit
    Auto,
    /// Exit once everything is sent
    Exit,
    /// Go on writing what others send
    Listen,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Generated {
    Man,
    Bash,
    Zsh,
    Fish,
}

impl Network {
    pub fn options(&self) -> Result<Options, Failure> {
        let named = self.interface.iter().chain(&self.multicast_interface);
        let mut errors = named.filter_map(|name| Interface::named(name).err());
        if let Some(error) = errors.find(|error| !error.may_pass()) {
            return Err(Failure::usage(error));
        }
        let mut options = Options::default();
        options.interface = self.interface.clone();
        options.multicast_interface = self.multicast_interface.clone();
        options.timeout = Duration::from_secs(self.timeout.into());
        options.wait_until_ready = false;
        Ok(options)
    }
}

fn file_mode(text: &str) -> Result<u32, &'static str> {
    match u32::from_str_radix(text, 8) {
        Ok(mode @ ..=0o777) if mode & 0o002 != 0 => Err("any user could then choose the key"),
        Ok(mode @ ..=0o777) => Ok(mode),
        _ => Err("give permissions in octal, such as 640"),
    }
}
