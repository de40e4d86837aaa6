//! What scripts rely on, on one gateway and in a cluster: repeating a command, lists and pages.

mod names;
mod openapi;

use std::fs;
use std::process::{Command, Output};

use rekey_testbed::{Etcd, Gateway, Need, Process, program, require};
use serde_json::{Value, json};

use crate::caller::{assert_fails, http};
use crate::cluster::fleet::{Fleet, turn};
use crate::probes::listed;

/// Runs `test` against a single gateway, and then against one of a cluster of two.
pub fn alone_and_in_a_cluster(test: impl Fn(&Gateway)) {
    test(&Gateway::start());
    if let Some(_turn) = turn() {
        let etcd = Etcd::on_loopback(1);
        test(&Fleet::start(2, &etcd.endpoints(), &[]).gateways[1]);
    }
}

pub fn run(gateway: &Gateway, line: &str) -> Output {
    let mut command = gateway.command("rekeyctl");
    command.current_dir(gateway.folder()).args(line.split(' '));
    command.output().unwrap()
}

/// What a command that succeeds prints to stdout and to stderr.
#[track_caller]
pub fn printed(gateway: &Gateway, line: &str) -> (String, String) {
    let output = run(gateway, line);
    assert!(output.status.success(), "{line}: {output:?}");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (text(output.stdout), text(output.stderr))
}

/// The list under `key` in each page of `path`, which has a query.
pub fn pages(gateway: &Gateway, path: &str, key: &str) -> Vec<Vec<Value>> {
    let (mut pages, mut after) = (Vec::new(), Some(String::new()));
    while let Some(cursor) = after {
        let (status, page) = http(gateway, &format!("GET {path}&after={cursor}"), "");
        assert_eq!(status, 200, "{page}");
        pages.push(page[key].as_array().unwrap().clone());
        after = page["next"].as_str().map(str::to_owned);
    }
    pages
}

#[test]
fn commands_can_be_repeated_previewed_and_paged() {
    alone_and_in_a_cluster(|gateway| {
        create_succeeds_again_only_if_the_group_is_as_asked(gateway);
        sync_makes_the_group_equal_to_the_list(gateway);
        doubtful_list_needs_yes(gateway);
        groups_are_paged_and_unknown_parameters_refused(gateway);
    });
}

fn create_succeeds_again_only_if_the_group_is_as_asked(gateway: &Gateway) {
    let create = "group create a --if-not-exists --scheme oft";
    let first = gateway.json(&format!("{create} --grace 7s"));
    assert_eq!(
        gateway.json(&format!("{create} --grace 7s"))["id"],
        first["id"]
    );
    assert_eq!(gateway.json(create)["id"], first["id"]);
    for (line, cause) in [
        ("group create a --scheme oft", "exists already"),
        (
            "group create a --if-not-exists",
            "its scheme is oft, not lkh",
        ),
        (&format!("{create} --open"), "it is closed"),
        (
            &format!("{create} --grace 8s"),
            "grace_ms is 7000, not 8000",
        ),
    ] {
        assert_fails(run(gateway, line), 1, cause);
    }
}

fn sync_makes_the_group_equal_to_the_list(gateway: &Gateway) {
    gateway.ctl("group create b");
    let before = gateway.json("member add b ann bob cy")["epoch"]
        .as_u64()
        .unwrap();
    fs::write(gateway.folder().join("list"), "bob\r\ncy\r\ndee\r\n").unwrap();
    for (line, stdout, stderr) in [
        (
            "member sync b list",
            "- ann\n+ dee\n",
            "evict: 1, add: 1, keep: 2",
        ),
        (
            "--json member sync b list",
            "{\"evict\":[\"ann\"],\"add\":[\"dee\"]}\n",
            "keep: 2",
        ),
        (
            "member import b list",
            "dee\n",
            "add: 1, already a member: 2",
        ),
        (
            "member import b list --evict",
            "bob\ncy\n",
            "evict: 2, not a member: 1",
        ),
        (
            "--socket none member import b list",
            "bob\ncy\ndee\n",
            "not compared",
        ),
    ] {
        let said = printed(gateway, &format!("{line} --dry-run"));
        assert!(
            said.0 == stdout && said.1.contains(stderr),
            "{line}: {said:?}"
        );
    }
    for counts in [json!({ "added": 1, "evicted": 1 }), json!({})] {
        let (report, _) = printed(gateway, "--json member sync b list");
        let report: Value = serde_json::from_str(&report).unwrap();
        assert_eq!(
            [&report["counts"], &report["epoch"]],
            [&counts, &json!(before + 1)]
        );
        assert_eq!(Vec::from_iter(listed(gateway, "b")), ["bob", "cy", "dee"]);
    }
}

fn doubtful_list_needs_yes(gateway: &Gateway) {
    gateway.ctl("group create c");
    let names = |prefix, count| Vec::from_iter((0..count).map(|n| format!("{prefix}-{n}")));
    for (list, cause) in [
        (names("m", 0), "the list is empty"),
        (names("m", 5), "less than half"),
        (names("site", 12), "less than a tenth"),
    ] {
        gateway.ctl(&format!("member add c {}", names("m", 12).join(" ")));
        fs::write(gateway.folder().join("list"), list.join("\n")).unwrap();
        assert_fails(run(gateway, "member sync c list"), 2, cause);
        assert!(
            printed(gateway, "member sync c list --dry-run")
                .1
                .contains("needs --yes")
        );
        assert_eq!(listed(gateway, "c").len(), 12);
        printed(gateway, "member sync c list --yes");
        assert_eq!(listed(gateway, "c"), list.into_iter().collect());
    }
}

fn groups_are_paged_and_unknown_parameters_refused(gateway: &Gateway) {
    let names = |page: &Vec<Value>| Value::from_iter(page.iter().map(|one| one["name"].clone()));
    for (limit, expected) in [
        (2, json!([["a", "b"], ["c"]])),
        (3, json!([["a", "b", "c"]])),
    ] {
        let pages = pages(gateway, &format!("/v1/groups?limit={limit}"), "groups");
        assert_eq!(Value::from_iter(pages.iter().map(names)), expected);
    }
    for (call, cause) in [
        (
            "GET /v1/groups?limt=2",
            "\"limt\"; this call takes limit, after",
        ),
        ("GET /v1/groups?limit=0", "from 1 to"),
        ("GET /v1/groups?limit=1&limit=2", "twice"),
        ("GET /v1/groups?after=%ff", "not UTF-8"),
        ("DELETE /v1/groups/a?dry_run=true", "takes none"),
    ] {
        let (status, answer) = http(gateway, call, "");
        assert!(
            status == 400 && answer["error"].as_str().unwrap().contains(cause),
            "{answer}"
        );
    }
    gateway.ctl("group show a");
}

#[test]
fn deleting_a_group_with_members_asks_first_on_a_terminal() {
    if !require(Need::Program("script")) {
        return;
    }
    let gateway = Gateway::start();
    let delete = |arguments: &str, answer: Option<&str>| {
        let mut command = Command::new("script");
        command
            .args([
                "-qec",
                &format!("\"$CTL\" group delete {arguments}"),
                "/dev/null",
            ])
            .env("CTL", program("rekeyctl"))
            .env("REKEYD_CONFIG", gateway.config());
        let mut terminal = Process::spawn(&mut command);
        answer.inspect(|answer| terminal.write_line(answer));
        let status = terminal.wait();
        (status.success(), terminal.stdout.rest().join("\n"))
    };
    for group in ["a", "b", "empty"] {
        gateway.ctl(&format!("group create {group}"));
    }
    gateway.ctl("member add a ann bob");
    gateway.ctl("member add b ann");
    let (deleted, said) = delete("a", Some(""));
    assert!(
        !deleted && said.contains("cut off its 2 members?"),
        "{said}"
    );
    assert_eq!(listed(&gateway, "a").len(), 2);
    assert!(delete("a", Some("y")).0 && delete("b --yes", None).0 && delete("empty", None).0);
    assert_eq!(gateway.json("group list"), json!([]));
}
