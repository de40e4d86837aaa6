//! A group's settings as the admin API spells them, and as the engine keeps them.

use std::convert::identity;
use std::time::Duration;

use rekey_admin as admin;
use rekey_engine as engine;

use crate::literal::answer;

/// Each row is a setting's name in the API and in the engine, and how a value goes in and out.
macro_rules! settings {
    ($($json:ident = $name:ident, $read:path, $show:path;)*) => {
        pub fn read(change: &admin::SettingsChange) -> engine::SettingsChange {
            engine::SettingsChange { $($name: change.$json.map(|value| value.map($read)),)* }
        }

        pub fn show(settings: engine::GroupSettings) -> admin::GroupSettings {
            use admin::GroupSettings;
            answer!(GroupSettings { $($json: settings.$name.map($show),)* })
        }
    };
}

settings! {
    activation_ms = activation, Duration::from_millis, millis;
    grace_ms = grace, Duration::from_millis, millis;
    lifetime_ms = lifetime, Duration::from_millis, millis;
    heartbeat_ms = heartbeat, Duration::from_millis, millis;
    member_bits_per_second = member_bits_per_second, identity, identity;
    longest_wait_ms = longest_wait, Duration::from_millis, millis;
    data_address = data_address, identity, identity;
    forward_secrecy_ms = forward_secrecy, Duration::from_millis, millis;
    evict_expired = evict_expired, identity, identity;
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}
