//! `rekey-bench compare`, at sizes too small to say anything about speed.

use rekey_testbed::{Need, require};

use crate::program::{json, refusal, text};

const SMALL: &str = "compare --max-height 12 --row-ms 1";

#[test]
fn every_part_that_needs_no_root_reports_what_was_sent() {
    let report = json(&format!(
        "{SMALL} --only kernels,floor,sizes,batches,shards,schemes,fairness,enrolment,sealing"
    ));
    assert!(report["wrap_ns"]["aes-gcm"].as_f64().unwrap() > 0.0);
    assert_eq!(report["sizes"][1]["members"], 4096);
    assert_eq!(
        report["batches"][0]["wraps"], 24.0,
        "one member of 2^12 replaced"
    );
    assert_eq!(report["shards"][2]["shards"], 2);
    assert_eq!(report["schemes"].as_array().unwrap().len(), 12);
    assert_eq!(report["floor"]["floor_ms"].as_object().unwrap().len(), 4);
    for server in ["rekeyd", "bare"] {
        assert!(
            report["enrolment"][server]["processor_us"]
                .as_f64()
                .unwrap()
                > 0.0
        );
    }
    assert_eq!(report["sealing"][1]["payload_bytes"], 1316);
    assert!(report.get("transports").is_none());
}

#[test]
fn tunnels_and_socat_both_carry_datagrams() {
    let needs = [
        Need::Namespaces,
        Need::Program("ethtool"),
        Need::Program("socat"),
    ];
    if !needs.into_iter().all(require) {
        return;
    }
    let report = json(&format!("{SMALL} --only tunnel"));
    let rows = report["tunnel"]["measured"].as_array().unwrap();
    assert_eq!(rows.len(), 4);
    for row in rows {
        assert!(row["datagrams_per_second"].as_f64().unwrap() > 0.0, "{row}");
    }
}

#[test]
fn tables_are_printed_and_figures_drawn() {
    let folder = tempfile::tempdir().unwrap();
    let tables = text(&format!(
        "{SMALL} --only floor,sizes --plots {}",
        folder.path().display()
    ));
    assert!(
        tables.contains("times the floor") && tables.contains("| 2^12 "),
        "{tables}"
    );
    for file in ["stages.svg", "sizes.svg"] {
        assert!(
            std::fs::read_to_string(folder.path().join(file))
                .unwrap()
                .starts_with("<svg")
        );
    }
}

#[test]
fn an_impossible_size_is_refused() {
    assert!(refusal("compare --max-height 40").contains("--max-height"));
}
