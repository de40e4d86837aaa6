//! The dashboard: its shape against Grafana's schema, and its queries against a real Prometheus.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::time::{Duration, Instant};

use rekey_testbed::{Gateway, Need, PATIENCE, Process, free_port, program, require, wait_until};
use serde_json::Value;

use super::prometheus::Prometheus;
use super::{assert_succeeds, read_shipped, rules, shipped};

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
        use std::io::Write;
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
    let prometheus = Prometheus::start(&[gateway.metrics_address], agent_address);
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
    let instance = variable(&prometheus, &dashboard, "instance", ".*").join("|");
    assert_eq!(instance, gateway.metrics_address.to_string());
    assert_eq!(
        variable(&prometheus, &dashboard, "group", &instance),
        ["prices"]
    );
    let expand = |query: &Value| {
        let query = query.as_str().unwrap().replace("$__rate_interval", "5m");
        query
            .replace("$instance", &instance)
            .replace("$group", "prices")
    };

    let mut lacking: Vec<_> = rules::selectors()
        .into_iter()
        .map(|selector| (selector, ""))
        .collect();
    for target in panels(&dashboard)
        .into_iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        lacking.push((
            expand(&target["expr"]),
            target["legendFormat"].as_str().unwrap_or_default(),
        ));
    }
    lacking
        .retain(|(query, _)| !query.contains("rekeyd_cluster_") && !query.contains("rekeyd_etcd_"));
    let names: String = (0..500).map(|number| format!(" member-{number}")).collect();
    let deadline = Instant::now() + PATIENCE;
    while !lacking.is_empty() {
        assert!(Instant::now() < deadline, "no data for {lacking:#?}");
        gateway.ctl(&format!("member add prices {names}"));
        gateway.ctl(&format!("member evict prices {names}"));
        lacking.retain(|(query, legend)| !has_data(&prometheus, query, legend));
        std::thread::sleep(Duration::from_millis(250));
    }

    let shown = |title: &str| {
        let panel = panels(&dashboard)
            .into_iter()
            .find(|panel| panel["title"] == title)
            .unwrap();
        prometheus.value(&format!("sum({})", expand(&panel["targets"][0]["expr"])))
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
