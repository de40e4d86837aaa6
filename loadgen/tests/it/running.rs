//! `--config`, against a real `rekeyd` that has a group of its own.

use rekey_testbed::{Gateway, Process, Signal};

use crate::program::{command, passing};

/// Also gives the flag that selects it.
fn gateway() -> (Gateway<'static>, String) {
    let gateway = Gateway::start();
    gateway.ctl("group create theirs");
    gateway.ctl("member add theirs alice");
    let flag = format!("--config {}", gateway.config().display());
    (gateway, flag)
}

fn has_loadgen_groups(gateway: &Gateway) -> bool {
    gateway.ctl("group list").contains("loadgen-")
}

fn assert_as_before(gateway: &Gateway) {
    assert!(!has_loadgen_groups(gateway));
    assert_eq!(gateway.ctl("member list theirs"), "alice\n");
}

#[test]
fn a_running_gateway_is_loaded_and_left_as_it_was() {
    let (gateway, config) = gateway();
    for groups in [1, 12] {
        let run = passing(&format!(
            "{config} --members 600 --groups {groups} --batch 10 --duration 1 --probes 3"
        ));
        assert_eq!(run.verdict()[..2], [3, 3], "{run:?}");
        assert_eq!(
            [run.count("changes"), run.count("offered")],
            [10 * run.count("epochs"); 2]
        );
        assert!(run.count("epochs") > 0);
        assert_as_before(&gateway);
    }
}

#[test]
fn enrolments_are_counted_and_change_nothing() {
    let (_gateway, config) = gateway();
    let run = passing(&format!(
        "{config} --members 50 --pattern enrol --duration 0.3 --probes 2"
    ));
    assert!(run.count("enrolments") > 0);
    assert_eq!(run.count("latency_samples"), run.count("enrolments"));
    assert_eq!((run.count("changes"), run.verdict()), (0, [2, 2, 0, 0]));
}

#[test]
fn an_interrupt_removes_the_groups_and_a_lost_gateway_names_them() {
    let (mut gateway, config) = gateway();
    let words = format!("{config} --members 100 --duration 120 --probes 1");
    let churning = || {
        let mut run = Process::spawn(&mut command(&words));
        run.stderr.line_containing("Churning");
        run
    };
    let mut run = churning();
    assert!(has_loadgen_groups(&gateway));
    run.signal(Signal::INT);
    assert_eq!(run.wait().code(), Some(1));
    assert_as_before(&gateway);

    let mut run = churning();
    gateway.kill();
    run.stderr.line_containing("delete the groups loadgen-");
    assert_eq!(run.wait().code(), Some(1));
}

#[test]
fn calls_overlap_while_a_budget_puts_epochs_off() {
    let (_gateway, config) = gateway();
    let run = passing(&format!(
        "{config} --members 4000 --rate 1000 --duration 2 --probes 2 --member-mbit 0.01 --pattern flash"
    ));
    assert_eq!(run.verdict(), [2, 2, 1, 0], "{run:?}");
    // One for each longest wait, and one that the first of them had saved up for.
    let most = run.0["seconds"].as_f64().unwrap() / 0.25 + 2.0;
    assert!(run.count("epochs") as f64 <= most, "{run:?}");
}
