//! The sections `[multicast]`, `[engine]` and `[keys]`, which make the engine's settings.

use std::net::SocketAddr;

use rekey_crypto::Kernel;
use rekey_engine::{Changes, Settings, why_unusable};
use rekey_transport::{Error, Family, Interface};
use toml::de::DeValue;

use super::address;
use super::reader::{
    Key, Origin, Parsed, Reader, boolean, duration, number, spelled, string, whole,
};
use crate::failure::Failure;

pub fn read(reader: &mut Reader<'_>) -> Settings {
    let mut settings = Settings::default();

    let addresses = &mut settings.addresses;
    addresses.first = SocketAddr::new(
        reader.get(
            "multicast.address",
            addresses.first.ip(),
            spelled(address::ip),
        ),
        reader.get("multicast.port", addresses.first.port(), whole(1..=65_534)),
    );
    reader.set("multicast.lanes", &mut addresses.lanes, whole(1..=128));
    reader.set("multicast.sets", &mut addresses.sets, whole(1..=65_535));
    addresses.first_data = reader.optional("multicast.data_address", spelled(address::ip));
    reader.set(
        "multicast.lane_slots",
        &mut settings.lane_slots,
        whole(2048..=32_768),
    );
    reader.set("multicast.parity", &mut settings.parity, number(0.0..=1.0));

    let send = &mut settings.send;
    send.family = Family::of(settings.addresses.first.ip());
    send.source = reader.optional("multicast.source", spelled(address::ip));
    reader.set("multicast.interface", &mut send.interface, string);
    reader.set("multicast.ttl", &mut send.ttl, whole(1..=255));
    reader.set("multicast.dscp", &mut send.dscp, whole(0..=63));
    reader.set("multicast.mtu", &mut send.mtu, whole(576..=65_535));
    reader.set(
        "multicast.transport",
        &mut send.transport,
        spelled(str::parse),
    );
    reader.set(
        "multicast.max_mbit_per_second",
        &mut send.rate_bits_per_second,
        bits_per_second,
    );

    reader.set("engine.shards", &mut settings.shards, whole(1..=256));
    reader.set("engine.pin_cores", &mut settings.pin_cores, boolean);
    reader.set(
        "engine.kernel",
        &mut settings.kernel,
        spelled(Kernel::named),
    );
    reader.set("engine.interval", &mut settings.pace.interval, duration);
    reader.set(
        "engine.batch",
        &mut settings.pace.batch,
        whole(1..=Changes::MAX as i64),
    );
    reader.set(
        "engine.member_mbit_per_second",
        &mut settings.pace.member_bits_per_second,
        bits_per_second,
    );
    reader.set(
        "engine.longest_wait",
        &mut settings.pace.longest_wait,
        duration,
    );

    let timing = &mut settings.pace.timing;
    reader.set("keys.activation", &mut timing.activation, duration);
    reader.set("keys.grace", &mut timing.grace, duration);
    reader.set("keys.lifetime", &mut timing.lifetime, duration);
    reader.set("keys.heartbeat", &mut timing.heartbeat, duration);
    settings
}

/// Checks the settings against each other.
pub fn check(settings: &Settings, origin: &Origin) -> Result<(), Failure> {
    settings.check().map_err(|bad| {
        let section = match bad.name {
            "shards" | "interval" | "batch" | "member_mbit_per_second" | "longest_wait" => "engine",
            "activation" | "grace" | "lifetime" | "heartbeat" => "keys",
            _ => "multicast",
        };
        origin.blame(&format!("{section}.{}", bad.name), bad.problem)
    })
}

/// Fails for multicast addresses that the network would not deliver as the settings ask.
pub fn check_scope(settings: &Settings, origin: &Origin) -> Result<(), Failure> {
    for address in settings.addresses.block() {
        if let Some(cause) = why_unusable(address, settings.send.ttl) {
            return Err(origin.blame(
                "multicast.address",
                format!("{address} cannot work: {cause}"),
            ));
        }
    }
    Ok(())
}

/// Checks the settings against this machine.
pub fn check_interface(settings: &Settings, origin: &Origin) -> Result<Interface, Failure> {
    settings
        .send
        .check()
        .map_err(|error| origin.blame(key_of(&error), error))
}

/// From Mbit/s, where 0 is no limit.
fn bits_per_second(value: &DeValue<'_>) -> Parsed<Option<u64>> {
    let mbit = number(0.0..=10_000_000.0)(value)?;
    Ok((mbit > 0.0).then_some((mbit * 1e6).round() as u64))
}

fn key_of(error: &Error) -> Key {
    match error {
        Error::MtuOutOfRange { .. } | Error::MtuAboveInterface { .. } => "multicast.mtu",
        Error::ForeignSource { .. } | Error::WrongFamily { .. } => "multicast.source",
        Error::RateTooLow(_) => "multicast.max_mbit_per_second",
        Error::Ipv6OnLoopback => "multicast.address",
        _ => "multicast.interface",
    }
}
