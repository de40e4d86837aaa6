//! `rekey-bench audit`.

use serde_json::json;

use crate::program::{json, refusal, text};

#[test]
fn a_thousand_random_traces_find_no_leak_in_the_sound_schemes() {
    for scheme in [
        "lkh",
        "lkh-chain",
        "lkh-classic",
        "oft",
        "oft-ku-chen",
        "oft-xu",
        "flat",
    ] {
        let report = json(&format!("audit --scheme {scheme} --random 1000"));
        assert_eq!([&report["traces"], &report["leaky"]], [1000, 0], "{report}");
    }
}

#[test]
fn random_traces_find_leaks_in_the_others_and_these_can_be_replayed() {
    for scheme in ["oft-classic", "oft-malik", "gkmp"] {
        // These are the first hundred of the thousand above.
        let report = json(&format!("audit --scheme {scheme} --random 100"));
        assert!(report["leaky"].as_u64().unwrap() > 0, "{report}");
        let example = &report["example"];
        let (height, trace) = (&example["height"], example["trace"].as_str().unwrap());
        let again = json(&format!(
            "audit --scheme {scheme} --height {height} --trace {trace}"
        ));
        assert_eq!(again["leaked_epochs"], example["leaked_epochs"]);
        assert_ne!(again["leaked_epochs"], json!([]));
    }
}

#[test]
fn no_short_trace_leaks_in_the_served_schemes_or_in_oft_xu() {
    for scheme in ["lkh", "lkh-chain", "oft", "oft-xu"] {
        // A slot has 5 histories of one step and 13 of two, and the tree is cut in two ways.
        let report = json(&format!(
            "audit --scheme {scheme} --exhaustive 2 --height 2"
        ));
        let traces = 2 * (5u64.pow(4) + 13u64.pow(4));
        assert_eq!(
            [&report["traces"], &report["leaky"]],
            [traces, 0],
            "{report}"
        );
    }
}

#[test]
fn the_exhaustive_audit_finds_the_same_half_attack() {
    let report = json("audit --scheme oft-malik --exhaustive 1 --height 3 --batch 1");
    // A rotation, a join of each vacant slot, or a leave or replacement of each occupied one.
    assert_eq!(report["traces"], 3 * 256 * (1 + 4 + 2 * 4));
    let example = &report["example"];
    assert_eq!(example["leaked_epochs"], json!([1]), "{report}");
    assert_eq!(example["trace"], "leave:1,join:3");
}

#[test]
fn the_seed_alone_selects_the_traces() {
    let run =
        |seed| json(&format!("audit --scheme gkmp --random 5 --seed {seed}"))["example"].take();
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn the_same_half_leak_is_explained_as_in_the_manual() {
    let report = text("audit --scheme oft-malik --height 3 --trace leave:1,join:3");
    assert!(report.contains("the leaver of slot 1") && report.contains("the joiner of slot 3"));
    assert!(
        include_str!("../../../docs/schemes.md").contains(&report),
        "{report}"
    );
    let repaired = json("audit --scheme oft --height 3 --trace leave:1,join:3");
    assert_eq!(repaired["leaked_epochs"], json!([]));
}

#[test]
fn wrong_input_is_refused_with_its_cause() {
    for (words, cause) in [
        ("--scheme rot13", "unknown scheme \"rot13\""),
        (
            "--scheme oft --trace leave:1,leave:1",
            "step 2 (\"leave:1\")",
        ),
        (
            "--scheme oft --trace leave:1,join:3,hop",
            "step 3 (\"hop\")",
        ),
        ("--scheme oft --height 40 --trace leave:1", "height 40"),
        (
            "--scheme oft --unit-height 0 --trace leave:1",
            "unit height 0",
        ),
        ("--scheme oft --height 4", "--trace"),
        ("--scheme oft --random 0", "--random"),
        ("--scheme oft --exhaustive 2 --height 5", "height 5"),
        ("--scheme oft --exhaustive 0", "--exhaustive"),
        ("--scheme oft --batch 2", "--exhaustive"),
        (
            "--scheme oft --random 5 --trace leave:1",
            "cannot be used with",
        ),
    ] {
        let error = refusal(&format!("audit {words}"));
        assert!(error.contains(cause), "{words}: {error}");
    }
}
