//! What an engine is started with, and the checks on it.

use std::net::IpAddr;
use std::time::Duration;

use rekey_crypto::Kernel;
use rekey_keytree::Geometry;
use rekey_transport::{Family, SendSettings};
use rekey_wire::{Layout, Striping, Timing};

use crate::addresses::{Addresses, why_unusable_for_data};
use crate::state::GroupSettings;

/// Everything that an engine needs to know. The default stays on loopback.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Worker threads, 1 to 256. The default is one for each core.
    pub shards: usize,
    /// Keeps each worker on a core of its own.
    pub pin_cores: bool,
    pub kernel: Kernel,
    pub send: SendSettings,
    pub addresses: Addresses,
    /// How many consecutive slots share a lane: a power of two from 2^11 to 2^15.
    pub lane_slots: u32,
    /// Parity packets as a share of data packets, 0 to 1.
    pub parity: f64,
    /// The height of the subtrees that workers own. Only tests have a reason to lower it.
    pub unit_height: u8,
    pub pace: Pace,
}

/// The settings that can change while the engine runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pace {
    /// The least time between a group's epochs, unless a batch fills first.
    pub interval: Duration,
    /// An epoch closes at this many changes. One call is never split, so it may hold more.
    pub batch: usize,
    /// What the member on a group's busiest lane should receive at most, with IP headers.
    pub member_bits_per_second: Option<u64>,
    /// The most that a group's next epoch is put off to stay within that.
    pub longest_wait: Duration,
    /// What members are told as they enrol.
    pub timing: Timing,
}

/// A setting that cannot be used. `name` is its field.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name} {problem}")]
pub struct BadSetting {
    pub name: &'static str,
    pub problem: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            shards: std::thread::available_parallelism().map_or(1, |cores| cores.get().min(256)),
            pin_cores: false,
            kernel: Kernel::detect(),
            send: SendSettings {
                rate_bits_per_second: Some(1_000_000_000),
                ..SendSettings::default()
            },
            addresses: Addresses::default(),
            lane_slots: 1 << Geometry::UNIT_HEIGHT,
            parity: 0.2,
            unit_height: Geometry::UNIT_HEIGHT,
            pace: Pace::default(),
        }
    }
}

impl Default for Pace {
    fn default() -> Self {
        let timing = Timing {
            activation: Duration::from_millis(500),
            grace: Duration::from_secs(2),
            lifetime: Duration::from_secs(3600),
            heartbeat: Duration::from_secs(1),
        };
        Self {
            interval: Duration::from_millis(10),
            batch: 65_536,
            member_bits_per_second: None,
            longest_wait: Duration::from_millis(250),
            timing,
        }
    }
}

impl Settings {
    /// Sets a budget for each member, and the lanes that `rekeyd init` chooses to go with one.
    pub fn use_member_budget(&mut self, bits_per_second: u64) {
        self.pace.member_bits_per_second = Some(bits_per_second);
        (self.addresses.lanes, self.lane_slots) = (64, 4096);
    }

    /// Checks all but `send`, which has a check of its own against the machine.
    pub fn check(&self) -> Result<(), BadSetting> {
        require(
            (1..=256).contains(&self.shards),
            "shards",
            "must be from 1 to 256",
        )?;
        check_addresses(&self.addresses)?;
        require(
            self.lane_slots.is_power_of_two() && (1 << 11..=1 << 15).contains(&self.lane_slots),
            "lane_slots",
            "must be a power of two from 2048 to 32768",
        )?;
        let same_family = Family::of(self.addresses.first.ip()) == self.send.family;
        require(
            same_family,
            "address",
            "is not of the IP version that is sent",
        )?;
        self.pace.check()?;
        self.geometry()?;
        self.layout().map(drop)
    }

    /// How many runs a unit is cut into.
    pub(crate) fn runs(&self) -> u16 {
        ((1 << Geometry::UNIT_HEIGHT) / self.lane_slots.max(1)) as u16
    }

    pub(crate) fn geometry(&self) -> Result<Geometry, BadSetting> {
        let stripes = Striping::tree_stripes(self.runs(), self.addresses.lanes);
        Geometry::new(self.unit_height, stripes)
            .ok_or_else(|| bad("unit_height", "must be from 1 to 15"))
    }

    pub(crate) fn layout(&self) -> Result<Layout, BadSetting> {
        require(
            (0.0..=1.0).contains(&self.parity),
            "parity",
            "must be from 0 to 1",
        )?;
        Layout::new(self.send.mtu, self.send.family == Family::V6, self.parity)
            .map_err(|error| bad("mtu", error))
    }
}

impl Pace {
    /// Checks a group's own settings, beside those that it would take from this pace.
    pub fn check_group(&self, own: &GroupSettings) -> Result<(), BadSetting> {
        if let Some(address) = own.data_address {
            check_data_address(address.ip())?;
            require(
                address.port() != 0,
                "data_address",
                "must have a port other than 0",
            )?;
        }
        let is_period = |period: Duration| {
            period.subsec_nanos() == 0 && matches!(period.as_secs(), 0 | 2..=31_622_400)
        };
        require(
            own.forward_secrecy.is_none_or(is_period),
            "forward_secrecy",
            "must be a whole number of seconds from 2 s to 366 days, or 0 for none",
        )?;
        let mut pace = self.with(own);
        pace.interval = pace.interval.min(pace.timing.lifetime / 8);
        pace.check()
    }

    pub(crate) fn with(mut self, own: &GroupSettings) -> Self {
        let timing = &mut self.timing;
        timing.activation = own.activation.unwrap_or(timing.activation);
        timing.grace = own.grace.unwrap_or(timing.grace);
        timing.lifetime = own.lifetime.unwrap_or(timing.lifetime);
        timing.heartbeat = own.heartbeat.unwrap_or(timing.heartbeat);
        self.longest_wait = own.longest_wait.unwrap_or(self.longest_wait);
        if let Some(bits) = own.member_bits_per_second {
            self.member_bits_per_second = (bits > 0).then_some(bits);
        }
        self
    }

    /// The gateway's config may change after a group's settings were checked against it. The
    /// lifetime then stands, and the other times give way.
    pub(crate) fn fitted(mut self) -> Self {
        let timing = &mut self.timing;
        timing.heartbeat = timing.heartbeat.min(timing.lifetime / 4);
        timing.activation = timing.activation.min(timing.lifetime / 8);
        timing.grace = timing.grace.clamp(timing.activation, timing.lifetime);
        self.interval = self.interval.min(timing.lifetime / 8);
        self.longest_wait = self.longest_wait.min(timing.lifetime / 8);
        self
    }

    pub fn check(&self) -> Result<(), BadSetting> {
        let Timing {
            activation,
            grace,
            lifetime,
            heartbeat,
        } = self.timing;
        let (seconds, millis) = (Duration::from_secs, Duration::from_millis);
        require(
            (1..=crate::Changes::MAX).contains(&self.batch),
            "batch",
            "must be from 1 to 1048576",
        )?;
        require(
            self.interval <= seconds(60),
            "interval",
            "must be at most 60 s",
        )?;
        require(
            self.longest_wait <= seconds(60),
            "longest_wait",
            "must be at most 60 s",
        )?;
        require(
            self.member_bits_per_second
                .is_none_or(|bits| (10_000..=10_000_000_000_000).contains(&bits)),
            "member_mbit_per_second",
            "must be from 0.01 to 10000000, or 0 for no budget",
        )?;
        require(
            (seconds(1)..=seconds(366 * 86_400)).contains(&lifetime),
            "lifetime",
            "must be from 1 s to 366 days",
        )?;
        require(
            self.interval <= lifetime / 8,
            "interval",
            "must be at most an eighth of the key lifetime",
        )?;
        require(
            (millis(10)..=lifetime / 4).contains(&heartbeat),
            "heartbeat",
            "must be from 10 ms to a quarter of the key lifetime",
        )?;
        require(
            activation <= lifetime / 8,
            "activation",
            "must be at most an eighth of the key lifetime",
        )?;
        require(
            (activation..=lifetime).contains(&grace),
            "grace",
            "must be from the activation delay to the key lifetime",
        )
    }
}

fn check_addresses(addresses: &Addresses) -> Result<(), BadSetting> {
    let Addresses {
        first, lanes, sets, ..
    } = *addresses;
    require(
        lanes.is_power_of_two() && lanes <= 128,
        "lanes",
        "must be a power of two up to 128",
    )?;
    require(sets > 0, "sets", "must be at least 1")?;
    require(
        (1..u16::MAX).contains(&first.port()),
        "port",
        "must be from 1 to 65534",
    )?;
    require(
        addresses.block().iter().all(IpAddr::is_multicast),
        "address",
        format!(
            "must be the first of {} multicast addresses",
            addresses.count()
        ),
    )?;
    let mut data = addresses.data_block().into_iter().flatten();
    data.try_for_each(check_data_address)
}

fn check_data_address(address: IpAddr) -> Result<(), BadSetting> {
    match why_unusable_for_data(address) {
        Some(cause) => Err(bad("data_address", format!("cannot be {address}: {cause}"))),
        None => Ok(()),
    }
}

fn require(holds: bool, name: &'static str, problem: impl ToString) -> Result<(), BadSetting> {
    if holds {
        Ok(())
    } else {
        Err(bad(name, problem))
    }
}

fn bad(name: &'static str, problem: impl ToString) -> BadSetting {
    BadSetting {
        name,
        problem: problem.to_string(),
    }
}
