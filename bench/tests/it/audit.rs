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
        (
            "--scheme oft --random 5 --trace leave:1",
            "cannot be used with",
        ),
    ] {
        let error = refusal(&format!("audit {words}"));
        assert!(error.contains(cause), "{words}: {error}");
    }
}
