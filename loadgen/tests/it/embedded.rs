//! Runs against the embedded gateway. Rates are low, and nothing depends on their being met.

use crate::program::{Figures, command, passing};

#[test]
fn probes_follow_every_served_scheme_through_loss() {
    for scheme in ["lkh", "lkh-chain", "oft"] {
        let run = passing(&format!(
            "--members 1000 --rate 200 --duration 0.5 --loss 0.05 --probes 5 --scheme {scheme}"
        ));
        assert_eq!(run.verdict(), [5, 5, 2, 0], "{run:?}");
        assert!(run.count("probe_epochs") >= run.count("epochs"), "{run:?}");
    }
}

#[test]
fn counts_cover_the_timed_run_and_every_change_has_a_latency() {
    let run = passing("--members 4096 --batch 82 --rate max --probes 2 --duration 1");
    let (changes, epochs) = (run.count("changes"), run.count("epochs"));
    assert_eq!(run.verdict(), [2, 2, 1, 0]);
    assert_eq!([changes, run.count("offered")], [82 * epochs; 2]);
    assert_eq!(
        [run.count("members"), run.count("members_at_end")],
        [4096; 2]
    );
    // A probe that is evicted or joins may skip a few epochs; the other has them all.
    assert!(
        (epochs..=2 * epochs).contains(&run.count("probe_epochs")),
        "{run:?}"
    );
    assert!(
        (changes..=2 * changes).contains(&run.count("latency_samples")),
        "{run:?}"
    );
    assert!(run.count("wire_bytes") > 48 * run.count("wraps"));
    assert!(run.0["seconds"].as_f64().unwrap() >= 1.0);
    assert!(run.0["stage_seconds"]["keys"].as_f64().unwrap() > 0.0);
    let latency =
        ["p50", "p99", "p999", "max"].map(|name| run.0["latency_ms"][name].as_f64().unwrap());
    assert!(latency[0] > 0.0 && latency.is_sorted(), "{latency:?}");
}

#[test]
fn a_leave_and_a_join_cost_what_the_tree_height_says() {
    let run = passing("--members 1024 --batch 1 --rate 40 --duration 0.5 --probes 0");
    let (joins, leaves) = (run.count("changes") / 2, run.count("changes").div_ceil(2));
    assert_eq!(run.count("epochs"), joins + leaves);
    assert_eq!(run.count("wraps"), 20 * joins + 18 * leaves);
    assert_eq!(run.0["latency_until"], "answer");
}

#[test]
fn groups_of_one_and_two_and_many_groups_work() {
    for (members, groups, probes) in [(1, 1, 1u64), (2, 1, 2), (2, 2, 1), (301, 100, 8)] {
        let run = passing(&format!(
            "--members {members} --groups {groups} --probes {probes} --rate 200 --duration 0.4"
        ));
        assert_eq!(
            run.verdict(),
            [probes, probes, probes.div_ceil(4), 0],
            "{run:?}"
        );
        // Where all are probes, two newcomers come and go on top.
        assert!(
            [members, members + 2].contains(&run.count("members_at_end")),
            "{run:?}"
        );
    }
}

#[test]
fn each_pattern_leaves_the_group_at_its_size() {
    for (pattern, at_end, least_offered) in [
        ("flash-crowd", 2000, 4000),
        ("mass-eviction", 1000, 1000),
        ("heavy-tail", 2000, 2),
    ] {
        let run = passing(&format!(
            "--members 2000 --rate 100 --duration 0.5 --probes 4 --pattern {pattern}"
        ));
        assert_eq!(run.verdict(), [4, 4, 1, 0], "{run:?}");
        assert_eq!(run.count("members_at_end"), at_end, "{run:?}");
        assert!(run.count("offered") >= least_offered, "{run:?}");
    }
}

#[test]
fn changes_that_an_overloaded_gateway_never_took_still_count() {
    let run = passing("--members 64 --batch 2 --rate 10000000 --duration 0.5 --probes 0");
    assert!(run.count("missed") > run.count("offered"));
    assert_eq!(
        [
            run.count("missed") + run.count("offered"),
            run.count("latency_samples")
        ],
        [5_000_000; 2]
    );
    assert!(
        run.0["latency_ms"]["p99"].as_f64().unwrap() > 400.0,
        "{run:?}"
    );
}

#[test]
fn probes_that_hear_nothing_fail_the_run() {
    let output = command("--members 64 --duration 0.3 --probes 4 --loss 1 --settle 0 --json")
        .output()
        .unwrap();
    let [probes, in_sync, ..] = Figures::of(&output).verdict();
    assert_eq!(output.status.code(), Some(1));
    assert!(in_sync < probes);
    assert!(String::from_utf8_lossy(&output.stderr).contains("do not hold the gateway's key"));
}

#[test]
fn a_search_reports_the_run_that_held_or_fails() {
    let words = "--members 64 --batch 2 --probes 0 --duration 0.05 --store none";
    let run = passing(&format!("{words} --rate 400 --search-p99 60000"));
    let trials = run.0["search"]["trials"].as_array().unwrap();
    let rates = |held: bool| {
        trials
            .iter()
            .filter(move |trial| trial["held"] == held)
            .map(|trial| trial["rate"].as_u64())
    };
    assert_eq!(rates(true).max(), Some(run.0["search"]["rate"].as_u64()));
    assert_eq!(run.0["rate"], run.0["search"]["rate"]);
    assert!(rates(false).min() > rates(true).max());

    let output = command(words)
        .args(["--search-p99", "0.001", "--json"])
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(Figures::of(&output).0["search"]["rate"].is_null());
}

#[test]
fn a_budget_holds_what_probes_receive() {
    let run = passing("--members 32768 --rate 400 --duration 3 --probes 4 --member-mbit 0.6");
    // Load on the machine can only lower it. A quiet group has saved up 250 ms.
    let bits = run.count("member_bits_per_second");
    assert!((1..=720_000).contains(&bits), "{run:?}");
    let needed = run.count("probe_packets_needed");
    assert!(
        needed > 0 && 2 * needed < run.count("probe_packets_received"),
        "{run:?}"
    );
}
