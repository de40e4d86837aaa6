//! What can befall a machine in the soak test.

use std::time::Duration;

use rekey_testbed::{Clocks, Host, Process, Signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Pause,
    Suspension,
    WallClockAhead,
    WallClockBehind,
    StuckLog,
    LinkDown,
    CablePulled,
    AddressGone,
    RouteGone,
    InterfaceGone,
    SmallMtu,
    /// It can send, and nothing reaches it.
    Deaf,
    SwitchForgets,
    /// It is cut off from the gateway, and hears its multicast late.
    Delayed,
    /// A copy of the gateway runs on the same network.
    RestoredCopy,
}

/// How much a fault may keep from a sender, which decides the documented bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    GetsEveryEpoch,
    CutOff,
    FedLate,
}

/// A host, and the one program that runs on it.
pub struct Machine<'a> {
    pub host: &'a Host,
    pub clocks: &'a Clocks,
    pub process: &'a mut Process,
}

impl Fault {
    pub const ALL: [Self; 15] = [
        Self::Pause,
        Self::Suspension,
        Self::WallClockAhead,
        Self::WallClockBehind,
        Self::StuckLog,
        Self::LinkDown,
        Self::CablePulled,
        Self::AddressGone,
        Self::RouteGone,
        Self::InterfaceGone,
        Self::SmallMtu,
        Self::Deaf,
        Self::SwitchForgets,
        Self::Delayed,
        Self::RestoredCopy,
    ];

    pub fn befalls_gateway(self) -> bool {
        !matches!(self, Self::SwitchForgets | Self::Delayed)
    }

    pub fn reach(self, at_gateway: bool) -> Reach {
        match self {
            Self::Pause if !at_gateway => Reach::GetsEveryEpoch,
            Self::WallClockAhead | Self::WallClockBehind | Self::StuckLog | Self::RestoredCopy => {
                Reach::GetsEveryEpoch
            }
            Self::Delayed => Reach::FedLate,
            _ => Reach::CutOff,
        }
    }

    /// The caller runs the copy, and repeats the multicast that is delayed.
    pub fn strike(self, machine: Machine<'_>, gateway: &Host) {
        let host = machine.host;
        let ip = |words: &str| drop(host.execute(&format!("ip {words}")));
        match self {
            Self::Pause => machine.process.signal(Signal::STOP),
            Self::Suspension => {
                machine.process.signal(Signal::STOP);
                host.drop_arriving("iifname net0");
            }
            Self::WallClockAhead => machine.clocks.set_wall(400 * 86_400),
            Self::WallClockBehind => machine.clocks.set_wall(-400 * 86_400),
            Self::StuckLog => machine.process.block_stderr(),
            Self::LinkDown => ip("link set net0 down"),
            Self::CablePulled => host.set_port("down"),
            Self::AddressGone => ip("-4 address flush dev net0"),
            Self::RouteGone => ip("route delete 10.77.0.0/24"),
            Self::InterfaceGone => host.remove_interface(),
            Self::SmallMtu => host.set_port("mtu 600"),
            Self::Deaf => host.drop_arriving("iifname net0"),
            Self::SwitchForgets => drop(host.forget_memberships()),
            Self::Delayed => host.drop_arriving(&format!("ip saddr {}", gateway.ipv4())),
            Self::RestoredCopy => {}
        }
    }

    pub fn end(self, machine: Machine<'_>) {
        let host = machine.host;
        let ip = |words: &str| drop(host.execute(&format!("ip {words}")));
        match self {
            Self::Pause => machine.process.signal(Signal::CONT),
            Self::Suspension => {
                host.heal();
                machine.clocks.suspend(Duration::from_secs(2));
                machine.process.signal(Signal::CONT);
            }
            Self::WallClockAhead | Self::WallClockBehind => machine.clocks.set_wall(0),
            Self::StuckLog => machine.process.unblock_stderr(),
            Self::LinkDown => ip("link set net0 up"),
            Self::CablePulled => host.set_port("up"),
            Self::AddressGone => ip(&format!("address add {}/24 dev net0", host.ipv4())),
            Self::RouteGone => ip("route add 10.77.0.0/24 dev net0"),
            Self::InterfaceGone => host.restore_interface(),
            Self::SmallMtu => host.set_port("mtu 1500"),
            Self::Deaf | Self::Delayed => host.heal(),
            Self::SwitchForgets | Self::RestoredCopy => {}
        }
    }
}
