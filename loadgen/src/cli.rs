//! The command line, and the range of each flag taken alone.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use clap::{Args, Parser, Subcommand, ValueEnum};
use rekey_crypto::Kernel;
use rekey_engine::Changes;
use rekey_keytree::{Scheme, SchemeError};
use rekey_manpage::Artefact;
use rekey_transport::Transport;

pub const MAX_RATE: u64 = 1_000_000_000;

/// Churn the members of a rekeyd gateway, and check with real members that the keys arrive
///
/// With no flags it starts a gateway of its own on loopback, fills one group and churns it for ten
/// seconds. A change is one join or one leave. A probe is a real member with its own sockets.
#[derive(Debug, Parser)]
#[command(
    name = "rekey-loadgen",
    version,
    disable_help_subcommand = true,
    args_conflicts_with_subcommands = true,
    allow_negative_numbers = true,
    after_help = "Exit codes: 0 done; 1 failed, a probe is out of step or an evicted one got a key; 2 wrong usage."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,

    /// Members of all groups together, probes included
    #[arg(long, value_name = "N", default_value_t = 1 << 18, value_parser = whole(1..=1u32 << 28))]
    pub members: u32,
    /// Groups that share the members equally
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = whole(1..=100_000u32))]
    pub groups: u32,
    /// Changes a second, or max, which also lifts the send-rate cap [default: up to 100000]
    #[arg(long, value_name = "N|max", value_parser = rate)]
    pub rate: Option<Rate>,
    /// Changes in each epoch [default: those that gather in the gateway's interval]
    #[arg(long, value_name = "N", value_parser = whole(1..=Changes::MAX as u32))]
    pub batch: Option<u32>,
    /// The Mbit/s that one member should receive at most [default: no budget, or the gateway's]
    #[arg(long, value_name = "MBITS", value_parser = number(0.01..=10_000_000.0))]
    pub member_mbit: Option<f64>,
    /// How long to churn [default: 10, or 3 for each trial of a search]
    #[arg(long, value_name = "SECONDS", value_parser = number(0.01..=2_592_000.0))]
    pub duration: Option<f64>,
    /// Who joins and leaves, and when
    #[arg(long, value_name = "P", value_enum, default_value_t = Pattern::Steady)]
    pub pattern: Pattern,
    /// lkh, lkh-chain or oft
    #[arg(long, value_name = "S", default_value = "lkh", value_parser = scheme)]
    pub scheme: Scheme,
    /// Seeds the choice of leavers and of lost datagrams
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = whole(0..=u64::MAX))]
    pub seed: u64,
    /// Search for the highest rate whose 99th percentile of latency is within this
    #[arg(long, value_name = "MILLISECONDS", value_parser = number(0.001..=60_000.0))]
    pub search_p99: Option<f64>,
    /// Load the running gateway that has this config, instead of starting one
    #[arg(long, value_name = "FILE", conflicts_with = "EmbeddedFlags")]
    pub config: Option<PathBuf>,
    /// The interface for multicast [default: lo, or with --config the one towards the gateway]
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,

    /// Real members among the rest; a quarter are replaced during the run [default: up to 8]
    #[arg(long, value_name = "N", value_parser = whole(0..=10_000u32), help_heading = "Probes")]
    pub probes: Option<u32>,
    /// The share of its datagrams that each probe drops
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, value_parser = number(0.0..=1.0), help_heading = "Probes")]
    pub loss: f64,
    /// The socket buffer that probes ask for; default leaves it as the kernel makes it
    #[arg(long, value_name = "BYTES|default", default_value = "4194304", value_parser = whole_or("default", 1024..=1 << 30), help_heading = "Probes")]
    pub receive_buffer: Limit,
    /// How long probes have, after the last epoch, to get in step
    #[arg(long, value_name = "SECONDS", default_value_t = 30.0, value_parser = number(0.0..=3600.0), help_heading = "Probes")]
    pub settle: f64,

    /// Print the result as JSON
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Also write the result as one HTML page
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub report: Option<PathBuf>,
    /// Serve /metrics here while running, such as 127.0.0.1:7705
    #[arg(long, value_name = "ADDRESS", help_heading = "Output")]
    pub metrics: Option<SocketAddr>,
    /// Show no progress
    #[arg(long, help_heading = "Output")]
    pub quiet: bool,

    #[command(flatten, next_help_heading = "Embedded gateway")]
    pub embedded: EmbeddedFlags,
}

#[derive(Debug, Args)]
pub struct EmbeddedFlags {
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = whole(1..=256usize))]
    pub shards: Option<usize>,
    /// Keep each worker on a core of its own
    #[arg(long)]
    pub pin_cores: bool,
    /// auto, vaes512, vaes256, aesni or portable
    #[arg(long, value_name = "K", default_value = "auto", value_parser = Kernel::named)]
    pub kernel: Kernel,
    /// auto, uring, xdp or plain
    #[arg(long, value_name = "T", default_value = "auto", value_parser = Transport::from_str)]
    pub transport: Transport,
    /// Where to make the store's temporary folder, or none for no store [default: $TMPDIR]
    #[arg(long, value_name = "DIR|none")]
    pub store: Option<PathBuf>,
    /// Parity packets as a share of data packets [default: 0.2]
    #[arg(long, value_name = "FRACTION", value_parser = number(0.0..=1.0))]
    pub parity: Option<f64>,
    /// The cap on multicast in Mbit/s, or max [default: 1000, or max with --rate max]
    #[arg(long, value_name = "MBITS|max", value_parser = whole_or("max", 1..=10_000_000))]
    pub send_rate: Option<Limit>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print the man page or shell completions
    #[command(hide = true)]
    Generate { what: Artefact },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Pattern {
    /// Replace members that are chosen uniformly at random
    Steady,
    /// As steady, while each group doubles in a rush and later halves
    #[value(alias = "flash")]
    FlashCrowd,
    /// As steady, and half-way through, half of each group is evicted in one call
    #[value(alias = "mass")]
    MassEviction,
    /// Most members stay briefly, and a few very long
    #[value(alias = "heavy-tailed")]
    HeavyTail,
    /// No changes: members fetch their keys over TLS at the rate (needs --config)
    Enrol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    PerSecond(u64),
    /// As fast as the gateway answers.
    Max,
}

/// A number, or `None` for the flag's word for setting none.
#[derive(Clone, Copy, Debug)]
pub struct Limit(pub Option<u64>);

impl Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(f),
            Self::Max => f.pad("max"),
        }
    }
}

/// Clap's message without its usage and tips, which follow an empty line.
pub fn one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let message = text.split("\n\n").next().unwrap_or_default();
    let words: Vec<_> = message
        .trim_start_matches("error: ")
        .split_whitespace()
        .collect();
    words.join(" ")
}

fn within<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: &RangeInclusive<T>,
    kind: &str,
) -> Result<T, String> {
    let value = text.parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| format!("must be {kind} from {} to {}", range.start(), range.end()))
}

fn whole<T: FromStr + PartialOrd + Display + Clone>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| within(text, &range, "a whole number")
}

fn number(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| within(text, &range, "a number")
}

fn whole_or(
    word: &'static str,
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> Result<Limit, String> + Clone {
    move |text| {
        let number =
            (text != word).then(|| within(text, &range, &format!("{word} or a whole number")));
        number.transpose().map(Limit)
    }
}

fn rate(text: &str) -> Result<Rate, String> {
    let Limit(rate) = whole_or("max", 1..=MAX_RATE)(text)?;
    Ok(rate.map_or(Rate::Max, Rate::PerSecond))
}

fn scheme(text: &str) -> Result<Scheme, SchemeError> {
    text.parse::<Scheme>()?.served()
}
