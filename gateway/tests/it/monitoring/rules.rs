//! The alert rules: `promtool` accepts them, each fires in a test, and each has a runbook.

use std::collections::BTreeSet;
use std::process::Command;

use rekey_testbed::{Need, require};

use super::{assert_succeeds, read_shipped, shipped};

const RULES: &str = "grafana/prometheus/alerts.yml";
const RULE_TESTS: &str = "grafana/check/alerts.test.yml";

/// Each of our metrics that a rule reads, with its label matchers.
pub fn selectors() -> BTreeSet<String> {
    let rules = read_shipped(RULES);
    let selector = |(start, _)| {
        let rest: &str = &rules[start..];
        let name = rest
            .find(|c: char| c != '_' && !c.is_ascii_alphanumeric())
            .unwrap();
        let end = if rest[name..].starts_with('{') {
            rest.find('}').unwrap() + 1
        } else {
            name
        };
        rest[..end].to_owned()
    };
    let found = ["rekeyd_", "process_"]
        .into_iter()
        .flat_map(|prefix| rules.match_indices(prefix));
    found.map(selector).collect()
}

#[test]
fn promtool_passes_the_config_and_the_rule_tests() {
    if !require(Need::Program("promtool")) {
        return;
    }
    let config = shipped("grafana/prometheus/prometheus.yml");
    assert_succeeds(
        Command::new("promtool")
            .args(["check", "config", "--lint-fatal"])
            .arg(config),
    );
    assert_succeeds(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(shipped(RULE_TESTS)),
    );
}

#[test]
fn every_alert_fires_in_a_rule_test_and_has_a_runbook() {
    let [rules, tests, manual] = [RULES, RULE_TESTS, "docs/operations.md"].map(read_shipped);
    let alerts: Vec<_> = rules
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(!alerts.is_empty());
    for alert in alerts {
        // A rule test can expect annotations only of an alert that fires.
        let link = format!("runbook: docs/operations.md#{}\n", alert.to_lowercase());
        assert!(tests.contains(&link), "{alert} fires in no rule test");
        assert!(
            manual.contains(&format!("### {alert}\n")),
            "{alert} has no runbook"
        );
    }
}
