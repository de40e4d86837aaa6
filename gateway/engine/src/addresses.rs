//! The multicast addresses of groups, and which addresses cannot work.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rekey_wire::GroupId;

/// A block of multicast addresses, cut into sets. A group uses one set: an address for its head,
/// one for members' own data, and one for each lane. Groups may share a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    /// The first address, and the port of rekey packets. Members' data uses the next port.
    pub first: SocketAddr,
    /// A power of two up to 128.
    pub lanes: u16,
    pub sets: u16,
    /// The first of one address for each set, for members' data in place of the set's own.
    pub first_data: Option<IpAddr>,
}

impl Default for Addresses {
    fn default() -> Self {
        Self {
            first: (Ipv4Addr::new(239, 192, 0, 0), 7701).into(),
            lanes: 16,
            sets: 256,
            first_data: None,
        }
    }
}

impl Addresses {
    pub fn head(&self, group: GroupId) -> SocketAddr {
        self.in_set(group, 0)
    }

    pub fn data(&self, group: GroupId) -> SocketAddr {
        let ip = match self.first_data {
            Some(first) => after(first, self.set_of(group)),
            None => self.in_set(group, 1).ip(),
        };
        SocketAddr::new(ip, self.first.port().wrapping_add(1))
    }

    pub fn lane(&self, group: GroupId, stripe: u16) -> SocketAddr {
        self.in_set(group, 2 + u32::from(stripe % self.lanes))
    }

    /// How many addresses the block has.
    pub fn count(&self) -> u32 {
        u32::from(self.sets) * self.set_size()
    }

    /// The block's first address and its last.
    pub fn block(&self) -> [IpAddr; 2] {
        [0, self.count().saturating_sub(1)].map(|offset| after(self.first.ip(), offset))
    }

    pub fn data_block(&self) -> Option<[IpAddr; 2]> {
        let last = u32::from(self.sets).saturating_sub(1);
        self.first_data.map(|first| [first, after(first, last)])
    }

    /// Whether members must name the gateways' addresses as they join.
    pub fn needs_sources(&self) -> bool {
        self.block().into_iter().any(is_source_specific)
    }

    fn set_size(&self) -> u32 {
        u32::from(self.lanes) + 2
    }

    fn set_of(&self, group: GroupId) -> u32 {
        (group.0 % u64::from(self.sets)) as u32
    }

    fn in_set(&self, group: GroupId, place: u32) -> SocketAddr {
        let offset = self.set_of(group) * self.set_size() + place;
        SocketAddr::new(after(self.first.ip(), offset), self.first.port())
    }
}

/// 232.0.0.0/8 and ff3x::/32, where routers heed only joins that name a source (RFC 4607).
pub fn is_source_specific(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) => ip.octets()[0] == 232,
        IpAddr::V6(ip) => matches!(ip.segments(), [0xff30..=0xff3f, 0, ..]),
    }
}

/// Why packets to this multicast address, sent with `ttl`, would not reach the members.
pub fn why_unusable(address: IpAddr, ttl: u8) -> Option<&'static str> {
    match address {
        IpAddr::V4(ip) => matches!(ip.octets(), [224, 0, 0, _]).then_some(
            "224.0.0.0/24 is for routing protocols: no router forwards it, and switches flood it",
        ),
        IpAddr::V6(ip) => match ip.octets()[1] & 0x0f {
            0 | 0xf => Some("its scope is reserved; choose one such as ff15:: or ff35::"),
            1 => Some("its scope is one interface, so packets never leave this machine"),
            2 if ttl > 1 => {
                Some("its scope is one link, so no router forwards it, whatever the TTL")
            }
            _ => None,
        },
    }
}

/// Why members could not send to each other at this address.
pub fn why_unusable_for_data(address: IpAddr) -> Option<&'static str> {
    if !address.is_multicast() {
        Some("it is not a multicast address")
    } else if is_source_specific(address) {
        Some("it is source-specific, and members do not know each other's addresses")
    } else {
        why_unusable(address, 1)
    }
}

fn after(first: IpAddr, offset: u32) -> IpAddr {
    match first {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits().wrapping_add(offset)).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits().wrapping_add(offset.into())).into(),
    }
}
