//! The flags that give a group its own settings, and how `group show` prints them.

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use rekey_admin::{Group, GroupSettings, SettingsChange};

use crate::literal::answer;

/// A value, or `None` for the word `default`.
type Own<T> = Option<T>;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Settings (`default` follows the gateway's config)")]
pub struct SettingsFlags {
    /// How long senders wait before they use a new key, such as 500ms
    #[arg(long, value_name = "TIME", value_parser = or_default(millis))]
    activation: Option<Own<u64>>,
    /// How long receivers keep a replaced key
    #[arg(long, value_name = "TIME", value_parser = or_default(millis))]
    grace: Option<Own<u64>>,
    /// The age at which members drop a key
    #[arg(long, value_name = "TIME", value_parser = or_default(millis))]
    lifetime: Option<Own<u64>>,
    /// The time between heartbeats
    #[arg(long, value_name = "TIME", value_parser = or_default(millis))]
    heartbeat: Option<Own<u64>>,
    /// The Mbit/s that one member should receive at most; 0 for no budget
    #[arg(long, alias = "member-mbit-per-second", value_name = "N", value_parser = or_default(bits))]
    member_mbit: Option<Own<u64>>,
    /// The most that an epoch is put off to stay within that budget
    #[arg(long, value_name = "TIME", value_parser = or_default(millis))]
    longest_wait: Option<Own<u64>>,
    /// Where members send their own data, such as 239.1.2.3:5000
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = or_default(address))]
    data_address: Option<Own<SocketAddr>>,
    /// Give each enrolment a new individual key that lasts this long; `off` for none [alone: 24h]
    #[arg(long, value_name = "PERIOD", num_args = 0..=1, default_missing_value = "24h", value_parser = or_default(period))]
    forward_secrecy: Option<Own<u64>>,
    /// Evict a name when its credential expires
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = or_default(boolean))]
    evict_expired: Option<Own<bool>>,
}

impl SettingsFlags {
    pub fn change(&self) -> SettingsChange {
        answer!(SettingsChange {
            activation_ms: self.activation,
            grace_ms: self.grace,
            lifetime_ms: self.lifetime,
            heartbeat_ms: self.heartbeat,
            member_bits_per_second: self.member_mbit,
            longest_wait_ms: self.longest_wait,
            data_address: self.data_address,
            forward_secrecy_ms: self.forward_secrecy,
            evict_expired: self.evict_expired,
        })
    }
}

/// Prints nothing that the gateway did not say, as one of the first release does not.
pub fn print(group: &Group, out: &mut dyn Write) -> io::Result<()> {
    let addresses = [
        ("head address", group.head_address.map(|to| to.to_string())),
        ("lanes", lanes(&group.lane_addresses)),
        ("sources", joined(&group.sources)),
    ];
    let settings = rows(&group.settings).into_iter();
    let settings = settings
        .zip(rows(&group.own_settings))
        .map(|((label, value), (_, own))| (label, own.map(|own| own + " (its own)").or(value)));
    for (label, value) in settings.chain(addresses) {
        if let Some(value) = value {
            writeln!(out, "{label:13}{value}")?;
        }
    }
    Ok(())
}

fn rows(settings: &GroupSettings) -> Vec<(&'static str, Option<String>)> {
    let time = |ms| humantime::format_duration(Duration::from_millis(ms)).to_string();
    let budget = |bits| match bits {
        0 => "none".to_owned(),
        _ => format!("{} Mbit/s for each member", bits as f64 / 1e6),
    };
    let secrecy = |ms| match ms {
        0 => "individual keys last as long as their members".to_owned(),
        _ => format!("forward; individual keys last {}", time(ms)),
    };
    let expiry = |evicts| {
        if evicts {
            "evicts"
        } else {
            "only stops enrolments"
        }
        .to_owned()
    };
    vec![
        ("activation", settings.activation_ms.map(time)),
        ("grace", settings.grace_ms.map(time)),
        ("lifetime", settings.lifetime_ms.map(time)),
        ("heartbeat", settings.heartbeat_ms.map(time)),
        ("budget", settings.member_bits_per_second.map(budget)),
        ("longest wait", settings.longest_wait_ms.map(time)),
        (
            "data address",
            settings.data_address.map(|to| to.to_string()),
        ),
        ("secrecy", settings.forward_secrecy_ms.map(secrecy)),
        ("expiry", settings.evict_expired.map(expiry)),
    ]
}

fn lanes(addresses: &[SocketAddr]) -> Option<String> {
    match addresses {
        [first, .., last] => Some(format!("{}, from {first} to {last}", addresses.len())),
        _ => joined(addresses).map(|only| format!("1, at {only}")),
    }
}

fn joined(values: &[impl Display]) -> Option<String> {
    let texts: Vec<_> = values.iter().map(ToString::to_string).collect();
    (!texts.is_empty()).then(|| texts.join(", "))
}

fn or_default<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Own<T>, String> + Clone {
    move |text| (text != "default").then(|| parse(text)).transpose()
}

fn millis(text: &str) -> Result<u64, String> {
    let time = humantime::parse_duration(text)
        .map_err(|_| "expected a time with its unit, such as 500ms, 10s or 1h")?;
    if !time.subsec_nanos().is_multiple_of(1_000_000) {
        return Err("expected whole milliseconds".to_owned());
    }
    Ok(time.as_millis().try_into().unwrap_or(u64::MAX))
}

fn period(text: &str) -> Result<u64, String> {
    if text == "off" { Ok(0) } else { millis(text) }
}

fn boolean(text: &str) -> Result<bool, String> {
    text.parse()
        .map_err(|_| "expected true or false".to_owned())
}

fn bits(text: &str) -> Result<u64, String> {
    match text.parse::<f64>() {
        Ok(mbit) if mbit == 0.0 || (0.01..=1e7).contains(&mbit) => Ok((mbit * 1e6).round() as u64),
        _ => Err("expected a number from 0.01 to 10000000, or 0 for no budget".to_owned()),
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    text.parse()
        .map_err(|_| "expected an IP address and a port, such as 239.1.2.3:5000".to_owned())
}
