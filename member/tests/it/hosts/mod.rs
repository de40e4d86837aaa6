//! Real programs on hosts that misbehave. `docs/hosts.md` says what is promised.

mod clocks;
mod links;
mod logs;
mod old_keys;
mod relay;
mod soak;
mod tap;

use rekey_testbed::{Host, Need, Network, Process, require, wait_until};
use serde_json::Value;

use crate::site::Site;

/// Short times, so that silence is noticed soon and a new `pipe` is soon ready.
const QUICK: &str = "keys.heartbeat = '100ms'\nkeys.activation = '50ms'";

fn can_make_networks() -> bool {
    let programs = ["nft", "bridge", "ethtool"].map(Need::Program);
    require(Need::Namespaces) && programs.into_iter().all(require)
}

fn hosts<const N: usize>() -> Option<[Host; N]> {
    can_make_networks().then(|| {
        let network = Network::new();
        [(); N].map(|()| network.host())
    })
}

/// Rotates until a `watch` gets a key in the given way.
#[track_caller]
fn wait_for_key_by(via: &str, site: &Site, watch: &mut Process) {
    wait_until(&format!("a key by {via}"), || {
        site.rotate();
        let line = watch.stdout.line_containing(&site.fingerprint());
        line.contains(via)
    });
}

/// Sends a new line again and again until it comes through.
#[track_caller]
fn wait_for_data(from: &mut Process, to: &mut Process) {
    let line = format!("probe {:016x}", rand::random::<u64>());
    wait_until("a line to come through", || {
        from.write_line(&line);
        to.stdout.so_far().contains(&line)
    });
}

/// A number in a line of JSON.
#[track_caller]
fn number(line: &str, field: &str) -> u64 {
    let object: Value = serde_json::from_str(line).unwrap();
    let value = object[field].as_u64();
    value.unwrap_or_else(|| panic!("no {field} in {line}"))
}

fn epoch(site: &Site) -> u64 {
    site.show()["epoch"].as_u64().unwrap()
}
