//! What `/metrics` holds: conventional names, true values and a bounded number of series.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Arc;

use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Changes, Settings};
use rekey_keytree::Scheme;
use rekey_serve::MetricsServer;
use rekey_store::{Embedded, MasterKey};
use rekey_testbed::{Gateway, Need, free_port, require};
use rekey_wire::{GroupName, Signer};
use tempfile::TempDir;

use super::{assert_succeeds, http_get, read_shipped};

fn gateway_with_a_group() -> Gateway<'static> {
    let gateway = Gateway::start();
    gateway.ctl("group create prices");
    gateway.ctl("member add prices a b c");
    gateway.ctl("member evict prices b");
    gateway
}

pub fn assert_promtool_passes(gateway: &Gateway<'_>) {
    let file = gateway.folder().join("metrics");
    fs::write(&file, gateway.get("/metrics").1).unwrap();
    assert_succeeds(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(file).unwrap()),
    );
}

pub fn assert_documented(gateway: &Gateway<'_>) {
    let (text, manual) = (
        gateway.get("/metrics").1,
        read_shipped("docs/operations.md"),
    );
    let names = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE rekeyd_")?.split(' ').next());
    let (listed, missing): (Vec<_>, Vec<_>) =
        names.partition(|name| manual.contains(&format!("`{name}`")));
    assert!(missing.is_empty() && !listed.is_empty(), "{missing:?}");
}

#[test]
fn promtool_passes_the_metrics() {
    if require(Need::Program("promtool")) {
        assert_promtool_passes(&gateway_with_a_group());
    }
}

#[test]
fn every_metric_is_in_the_manual() {
    assert_documented(&gateway_with_a_group());
}

#[test]
fn a_groups_series_follow_it_and_end_with_it() {
    let gateway = gateway_with_a_group();
    let of_group = |name| gateway.metric(&format!(r#"rekeyd_group_{name}{{group="prices"}}"#));
    gateway.wait_for_metric(r#"rekeyd_group_changes_total{group="prices"}"#, 4.0);
    assert_eq!([of_group("members"), of_group("changes_total")], [2.0, 4.0]);
    assert_eq!(
        of_group("epoch"),
        gateway.json("group show prices")["epoch"]
    );
    assert_eq!(
        of_group("wraps_total"),
        gateway.metric("rekeyd_wraps_total")
    );
    assert_eq!(gateway.metric("rekeyd_members"), 2.0);
    assert!(of_group("key_age_seconds") <= gateway.metric("rekeyd_oldest_key_age_seconds"));
    gateway.wait_for_metric("rekeyd_oldest_key_age_seconds", 0.01);

    // An empty group is never rotated, and must not look overdue.
    gateway.ctl("member evict prices a c");
    assert_eq!(gateway.metric("rekeyd_oldest_key_age_seconds"), 0.0);
    gateway.ctl("group delete prices");
    assert!(!gateway.get("/metrics").1.contains("prices"));
}

#[test]
fn ten_thousand_groups_have_no_more_series_than_a_hundred() {
    let (folder, registry) = (TempDir::new().unwrap(), Registry::new());
    let store = Embedded::create(&folder.path().join("state"), &MasterKey::random()).unwrap();
    let mut settings = Settings::default();
    settings.shards = 2;
    settings.addresses.first.set_port(free_port());
    settings.pace.timing.heartbeat = settings.pace.timing.lifetime / 4;
    let signer = Arc::new(Signer::from_seed(&Secret::random()));
    let running = engine::start(settings, signer, Box::new(store), &registry).unwrap();
    let engine = running.engine();
    let server = MetricsServer::start(&[(Ipv4Addr::LOCALHOST, 0).into()], &registry).unwrap();
    let scrape = || http_get(server.addresses()[0], "/metrics").unwrap();
    let series = |text: &str| text.lines().filter(|line| !line.starts_with('#')).count();
    let name = |number| GroupName::new(&format!("g{number}")).unwrap();
    let create = |numbers: std::ops::Range<u32>| {
        let calls: Vec<_> = numbers
            .map(|number| engine.create_group(name(number), Scheme::Lkh, false))
            .collect();
        calls
            .into_iter()
            .for_each(|call| drop(call.wait().unwrap()));
    };
    assert!(scrape().contains("\nrekeyd_engine_up 0\n"));
    server.set_ready(engine.clone());

    create(0..100);
    let with_a_hundred = series(&scrape());
    create(100..10_000);
    let mut changes = Changes::default();
    changes.add("a").unwrap();
    engine.change(name(9_999), changes).wait().unwrap();

    let text = scrape();
    assert_eq!(series(&text), with_a_hundred);
    for line in [
        "rekeyd_engine_up 1",
        "rekeyd_groups 10000",
        "rekeyd_unlisted_groups 9900",
        r#"rekeyd_group_members{group="g9999"} 1"#,
    ] {
        assert!(text.lines().any(|found| found == line), "no {line}");
    }
}
