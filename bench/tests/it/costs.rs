//! `rekey-bench costs`.

use std::path::Path;

use crate::program::{json, refusal, text};

#[test]
fn counted_costs_follow_their_formulas_at_every_height() {
    let report = json("costs");
    let entries = report.as_array().unwrap();
    assert_eq!(entries.len(), 10 * 10);
    for entry in entries {
        let [h, join, leave] = ["height", "join", "leave"].map(|key| entry[key].as_u64().unwrap());
        assert!(h == 3 || (10..=18).contains(&h));
        let expected = match entry["scheme"].as_str().unwrap() {
            "lkh" => (2 * h, 2 * h - 2),
            "oft" | "oft-malik" => (2 * h + 2, h + 2),
            "lkh-chain" => (h, h),
            "lkh-classic" => (3 * h, 2 * h - 1),
            "oft-classic" => (2 * h + 2, h),
            "oft-ku-chen" => {
                assert!(leave <= h * h + h);
                (2 * h + 2, (h * h + 5 * h) / 2 - 2)
            }
            "oft-xu" => (2 * h + 2, h),
            "flat" => (1 << h, (1 << h) - 1),
            "gkmp" => {
                let sent = &entry["join_traffic"];
                assert_eq!(
                    [&sent["multicast_messages"], &sent["unicast_messages"]],
                    [1, 1]
                );
                (4, 0)
            }
            other => panic!("unknown scheme {other}"),
        };
        assert_eq!((join, leave), expected, "{entry}");
    }
}

#[test]
fn the_manual_holds_todays_tables_and_plots() {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
    let manual = std::fs::read_to_string(docs.join("schemes.md")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let report = text(&format!("costs --plots {}", folder.path().display()));
    assert_eq!(report.matches("### Table").count(), 7);
    for table in report.split("### ") {
        assert!(
            manual.contains(table.trim()),
            "docs/schemes.md lacks:\n{table}"
        );
    }
    for file in [
        "lkh-join.svg",
        "lkh-leave.svg",
        "oft-leave.svg",
        "batches.svg",
    ] {
        let drawn = std::fs::read(folder.path().join(file)).unwrap();
        let kept = std::fs::read(docs.join("plots").join(file)).unwrap();
        assert!(drawn == kept, "run rekey-bench costs --plots docs/plots");
    }
}

#[test]
fn a_file_is_refused_as_the_folder_for_plots() {
    assert!(refusal("costs --plots Cargo.toml").contains("cannot use \"Cargo.toml\""));
}
