//! What an engine is started with, and the multicast addresses that follow from it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rekey_crypto::Kernel;
use rekey_keytree::Geometry;
use rekey_transport::{Family, SendSettings};
use rekey_wire::{GroupId, Layout, Timing};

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
    /// What members are told as they enrol.
    pub timing: Timing,
}

/// A block of multicast addresses, cut into sets. A group uses one set: an address for its head,
/// one for members' own data, and one for each lane. Groups may share a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    /// The first address, and the port of rekey packets. Members' data uses the next port.
    pub first: SocketAddr,
    /// A power of two up to 128.
    pub lanes: u16,
    pub sets: u16,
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
            timing,
        }
    }
}

impl Default for Addresses {
    fn default() -> Self {
        Self {
            first: (Ipv4Addr::new(239, 192, 0, 0), 7701).into(),
            lanes: 16,
            sets: 256,
        }
    }
}

impl Settings {
    /// Checks all but `send`, which has a check of its own against the machine.
    pub fn check(&self) -> Result<(), BadSetting> {
        require(
            (1..=256).contains(&self.shards),
            "shards",
            "must be from 1 to 256",
        )?;
        self.addresses.check()?;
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

    pub(crate) fn geometry(&self) -> Result<Geometry, BadSetting> {
        // Few lanes must not mean few jobs.
        Geometry::new(self.unit_height, self.addresses.lanes.max(16))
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

impl Addresses {
    pub fn head(&self, group: GroupId) -> SocketAddr {
        self.in_set(group, 0)
    }

    pub fn data(&self, group: GroupId) -> SocketAddr {
        SocketAddr::new(
            self.in_set(group, 1).ip(),
            self.first.port().wrapping_add(1),
        )
    }

    pub fn lane(&self, group: GroupId, stripe: u16) -> SocketAddr {
        self.in_set(group, 2 + u32::from(stripe % self.lanes))
    }

    fn check(&self) -> Result<(), BadSetting> {
        require(
            self.lanes.is_power_of_two() && self.lanes <= 128,
            "lanes",
            "must be a power of two up to 128",
        )?;
        require(self.sets > 0, "sets", "must be at least 1")?;
        require(
            (1..u16::MAX).contains(&self.first.port()),
            "port",
            "must be from 1 to 65534",
        )?;
        let count = u32::from(self.sets) * self.set_size();
        let inside = self.first.ip().is_multicast() && self.at(count - 1).is_multicast();
        require(
            inside,
            "address",
            format!("must be the first of {count} multicast addresses"),
        )
    }

    fn set_size(&self) -> u32 {
        u32::from(self.lanes) + 2
    }

    fn in_set(&self, group: GroupId, place: u32) -> SocketAddr {
        let set = (group.0 % u64::from(self.sets)) as u32;
        SocketAddr::new(self.at(set * self.set_size() + place), self.first.port())
    }

    fn at(&self, offset: u32) -> IpAddr {
        match self.first.ip() {
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits().wrapping_add(offset)).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits().wrapping_add(offset.into())).into(),
        }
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
