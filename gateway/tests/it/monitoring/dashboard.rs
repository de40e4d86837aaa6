//! The dashboard: its shape against Grafana's schema, and its queries against a real Prometheus.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::time::{Duration, Instant};

use rekey_testbed::{
    Etcd, Gateway, Need, PATIENCE, Process, free_port, program, require, wait_until,
};
use serde_json::Value;

use super::prometheus::Prometheus;
use super::{assert_succeeds, exposition, read_shipped, rules, shipped};

fn dashboard() -> Value {
    serde_json::from_str(&read_shipped("grafana/dashboards/rekeyd.json")).unwrap()
}

/// Every panel but the rows, with those inside collapsed rows.
fn panels(parent: &Value) -> Vec<&Value> {
    let within = |panel| {
        if Value::get(panel, "panels").is_some() {
            panels(panel)
        } else {
            vec![panel]
        }
    };
    parent["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(within)
        .collect()
}

/// The parts of `text` that lie between `open` and `close`.
fn between<'a>(text: &'a str, open: &str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open)
        .skip(1)
        .map(move |rest| rest.split_once(close).unwrap().0)
}

#[test]
fn dashboard_fits_the_published_schema() {
    // It fetches the schema, which a plain `cargo test` should not do unasked.
    if std::env::var_os("REKEYD_TEST_ALL").is_none() {
        let _ = writeln!(
            std::io::stderr(),
            "skipped: the schema check downloads from npm; set REKEYD_TEST_ALL=1"
        );
    } else if require(Need::Program("npm")) {
        assert_succeeds(&mut Command::new(shipped("grafana/check/run")));
    }
}

#[test]
fn every_panel_has_a_unit_a_description_and_the_chosen_data_source() {
    let (dashboard, mut ids) = (dashboard(), BTreeSet::new());
    for panel in panels(&dashboard) {
        let title = &panel["title"];
        assert!(
            ids.insert(panel["id"].as_u64().unwrap()),
            "{title} shares its id"
        );
        assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
        assert!(
            panel["description"].is_string(),
            "{title} has no description"
        );
        assert!(
            panel.to_string().contains(r#""unit""#),
            "{title} has no unit"
        );
    }
}

#[test]
fn every_query_gets_data_from_a_loaded_gateway() {
    if !require(Need::Program("prometheus")) {
        return;
    }
    let gateway = Gateway::start();
    let agent_address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
    let prometheus = Prometheus::start(gateway.metrics_address, Some(agent_address));
    gateway.ctl("group create prices");
    gateway.ctl("member add prices agent");
    // A rate needs a sample from before the enrolment.
    wait_until("the first scrape", || {
        !prometheus.query("rekeyd_group_members").is_empty()
    });
    let mut watch = Command::new(program("rekey-member"));
    watch.args([
        "watch",
        "--group=prices",
        &format!("--metrics={agent_address}"),
        "--credential",
    ]);
    let mut agent = Process::spawn(watch.arg(gateway.credential("agent")));
    agent.stdout.line();

    let dashboard = dashboard();
    let instance = &gateway.metrics_address.to_string();
    assert_eq!(
        variable(&prometheus, &dashboard, "instance", ""),
        [instance.as_str()]
    );
    assert_eq!(
        variable(&prometheus, &dashboard, "group", instance),
        ["prices"]
    );
    let of_one_gateway = |query: &str| !is_about_the_cluster(query);
    churn_until_data(&gateway, &prometheus, &dashboard, of_one_gateway);

    let shown = |title: &str| {
        let panel = panels(&dashboard)
            .into_iter()
            .find(|panel| panel["title"] == title)
            .unwrap();
        prometheus.value(&format!("sum({})", expand(&panel["targets"][0], instance)))
    };
    for title in [
        "Changes",
        "Epochs",
        "Wraps",
        "Packets",
        "Traffic",
        "Enrolments",
        "Keys received",
        "Time busy",
        "CPU",
    ] {
        wait_until(&format!("{title} to show the load"), || shown(title) > 0.0);
    }
    assert_eq!(
        [shown("Store"), shown("Multicast"), shown("Config")],
        [0.0, 0.0, 1.0]
    );
    assert_eq!(prometheus.query(r#"ALERTS{alertstate="firing"}"#), []);
    drop(gateway);
    wait_until("the dashboard to show the gateway down", || {
        shown("Gateways") == 0.0
    });
    wait_until("the alert to start", || {
        !prometheus
            .query(r#"ALERTS{alertname="RekeydDown"}"#)
            .is_empty()
    });
}

#[test]
fn every_cluster_query_gets_data_from_a_clustered_gateway() {
    if !require(Need::Program("prometheus")) || !require(Need::Program("etcd")) {
        return;
    }
    let etcd = Etcd::on_loopback(1);
    let gateway = Gateway::init().in_cluster("a", &etcd.endpoints()).started();
    let prometheus = Prometheus::start(gateway.metrics_address, None);
    wait_until("the cluster to take a group", || {
        gateway
            .try_ctl(&["group", "create", "prices"])
            .status
            .success()
    });
    churn_until_data(&gateway, &prometheus, &dashboard(), is_about_the_cluster);
    wait_until("the group to show as owned", || {
        prometheus.value("rekeyd_cluster_owned_groups") == 1.0
    });
    exposition::assert_promtool_passes(&gateway);
    exposition::assert_documented(&gateway);
}

fn is_about_the_cluster(query: &str) -> bool {
    query.contains("rekeyd_cluster_") || query.contains("rekeyd_etcd_")
}

/// Changes the group `prices` until each chosen query of the dashboard and the rules has data.
fn churn_until_data(
    gateway: &Gateway<'_>,
    prometheus: &Prometheus,
    dashboard: &Value,
    chosen: fn(&str) -> bool,
) {
    let instance = gateway.metrics_address.to_string();
    let mut lacking: Vec<_> = rules::selectors()
        .into_iter()
        .map(|selector| (selector, ""))
        .collect();
    for panel in panels(dashboard) {
        for target in panel["targets"].as_array().unwrap() {
            let legend = target["legendFormat"].as_str().unwrap_or_default();
            lacking.push((expand(target, &instance), legend));
        }
    }
    lacking.retain(|(query, _)| chosen(query));
    assert!(!lacking.is_empty());
    let names: String = (0..500).map(|number| format!(" member-{number}")).collect();
    let deadline = Instant::now() + PATIENCE;
    while !lacking.is_empty() {
        assert!(Instant::now() < deadline, "no data for {lacking:#?}");
        gateway.ctl(&format!("member add prices {names}"));
        gateway.ctl(&format!("member evict prices {names}"));
        std::thread::sleep(Duration::from_millis(500));
        lacking.retain(|(query, legend)| !has_data(prometheus, query, legend));
    }
}

/// A panel's query as Grafana would send it, with a data source that has the default settings.
fn expand(target: &Value, instance: &str) -> String {
    let query = target["expr"]
        .as_str()
        .unwrap()
        .replace("$__rate_interval", "1m");
    query
        .replace("$instance", instance)
        .replace("$group", "prices")
}

/// The values that Grafana offers for a variable.
fn variable(prometheus: &Prometheus, dashboard: &Value, name: &str, instance: &str) -> Vec<String> {
    let variables = dashboard["templating"]["list"].as_array().unwrap();
    let query = &variables
        .iter()
        .find(|variable| variable["name"] == name)
        .unwrap()["query"];
    let arguments = between(query.as_str().unwrap(), "label_values(", ")")
        .next()
        .unwrap();
    let (selector, label) = arguments.rsplit_once(", ").unwrap();
    let series = prometheus.query(&selector.replace("$instance", instance));
    let values: BTreeSet<_> = series
        .iter()
        .map(|(labels, _)| labels[label].as_str().unwrap().to_owned())
        .collect();
    values.into_iter().collect()
}

/// Whether there is a number to draw, under the labels that the legend names.
fn has_data(prometheus: &Prometheus, query: &str, legend: &str) -> bool {
    let labelled =
        |labels: &Value| between(legend, "{{", "}}").all(|name| labels[name].is_string());
    prometheus
        .query(query)
        .iter()
        .any(|(labels, value)| value.is_finite() && labelled(labels))
}
