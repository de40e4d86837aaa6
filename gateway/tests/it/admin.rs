//! The admin API on the Unix socket and over TLS.

use std::io::{Read, Write};

use rekey_testbed::{Gateway, wait_until};
use rekeyd::admin::{Client, MAX_NAMES, Outcome};
use serde_json::json;
use tokio::task::JoinSet;

use crate::caller::{
    assert_fails, begin_http, finish_http, http, join, load, runtime, tls_speaking, with_open_group,
};

const CHANGES: &str = "POST /v1/groups/g/changes";

#[test]
fn mixed_call_evicts_and_then_adds_in_one_epoch() {
    let gateway = with_open_group(Gateway::init());
    let ann = load(gateway.credential("ann"));
    let before = join(&ann).unwrap().standing;
    let answer = http(
        &gateway,
        CHANGES,
        r#"{"add": ["ann", "b\u00e9"], "evict": ["ann", "cy"]}"#,
    );
    assert_eq!(
        answer,
        (
            200,
            json!({"epoch": 2, "evict": ["evicted", "not_a_member"], "add": ["added", "added"], "revoked": []})
        )
    );
    assert_ne!(
        join(&ann).unwrap().standing.keyring.individual(),
        before.keyring.individual()
    );
    assert_eq!(
        http(&gateway, "GET /v1/groups/g/members", "").1,
        json!({"members": ["ann", "bé"], "next": null})
    );
}

/// `REKEYD_TEST_LONG=1` makes it the greatest call that is allowed.
#[test]
fn bulk_call_over_tls_reports_every_name() {
    let count = if std::env::var_os("REKEYD_TEST_LONG").is_some() {
        MAX_NAMES
    } else {
        100_000
    };
    let gateway = with_open_group(Gateway::init());
    gateway.ctl("member add g meter-7");
    let client = Client::remote(load(gateway.credential_with("root", &["--admin"])));
    let names: Vec<_> = (0..count).map(|number| format!("meter-{number}")).collect();
    let group = "g".parse().unwrap();
    runtime().block_on(async {
        let changed = client.change(&group, &[""; 0], &names).await.unwrap();
        let expected = (0..count).map(|number| {
            if number == 7 {
                Outcome::AlreadyMember
            } else {
                Outcome::Added
            }
        });
        assert!(changed.add.into_iter().eq(expected));
        assert_eq!(client.members(&group).await.unwrap().len(), count);
    });
}

#[test]
fn callers_beyond_the_cap_wait_their_turn() {
    let gateway = with_open_group(Gateway::init());
    let client = Client::from_config(&gateway.config()).unwrap();
    // A body of undeclared length books the most memory that a call may take, and two do not fit.
    let mut uploads = [0, 1].map(|_| begin_http(&gateway, CHANGES, "transfer-encoding: chunked"));
    assert_eq!(gateway.json("status")["members"], 0);
    for (upload, name) in uploads.iter_mut().zip(["a", "b"]) {
        write!(upload, "d\r\n{{\"add\":[\"{name}\"]}}\r\n0\r\n\r\n").unwrap();
    }
    assert_eq!(uploads.map(|upload| finish_http(upload).0), [200, 200]);

    runtime().block_on(async {
        let call = |number: u32| {
            let client = client.clone();
            async move {
                client
                    .change(&"g".parse().unwrap(), &[""; 0], &[number.to_string()])
                    .await
            }
        };
        let answers = JoinSet::from_iter((0..600).map(call)).join_all().await;
        assert!(
            answers
                .into_iter()
                .all(|answer| answer.unwrap().add == [Outcome::Added])
        );
    });
}

#[test]
fn bad_requests_say_what_is_wrong_and_change_nothing() {
    let gateway = with_open_group(Gateway::init());
    let too_many = format!(r#"{{"add": [{}"a"]}}"#, r#""a","#.repeat(MAX_NAMES));
    for (line, body, status, words) in [
        (
            CHANGES,
            r#"{"add": ["ann", " bob"]}"#,
            400,
            "name 2, \" bob\"",
        ),
        (
            CHANGES,
            r#"{"add": ["ann"], "remove": []}"#,
            400,
            "unknown field `remove`",
        ),
        (CHANGES, r#"{"add": ["ann""#, 400, "line 1"),
        (CHANGES, r#"[["ann"]]"#, 400, "JSON object"),
        (CHANGES, &too_many, 400, "at most 1048576 names"),
        (
            "POST /v1/groups",
            r#"{"name": "h", "scheme": "flat"}"#,
            400,
            "not served",
        ),
        (
            "POST /v1/credentials",
            r#"{"name": "a", "lifetime_seconds": 18446744073709551615}"#,
            400,
            "lifetime",
        ),
        ("POST /v1/groups/h/rotate", "", 404, "no group"),
        ("PUT /v1/groups", "", 405, "GET or POST"),
        ("GET /v2", "", 404, "no path"),
    ] {
        let (found, answer) = http(&gateway, line, body);
        assert!(
            found == status && answer["error"].as_str().unwrap().contains(words),
            "{line}: {found} {answer}"
        );
    }
    assert_eq!(gateway.json("group list")[0]["epoch"], 0);
    assert_eq!(
        gateway.metric(r#"rekeyd_admin_calls_total{call="member_change",result="bad_request"}"#),
        5.0
    );
}

#[test]
fn oversized_body_is_refused_before_it_has_all_come() {
    let gateway = with_open_group(Gateway::init());
    let declared = begin_http(&gateway, CHANGES, "content-length: 301989889");
    assert_eq!(finish_http(declared).1["code"], "too_large");

    let mut endless = begin_http(&gateway, "POST /v1/groups", "transfer-encoding: chunked");
    let _ = write!(endless, "ffffff\r\n{}", " ".repeat(70_000));
    assert_eq!(finish_http(endless).0, 413);
}

#[test]
fn only_a_live_admin_credential_opens_the_api_over_tls() {
    let gateway = Gateway::start();
    let status = |file: &std::path::Path| {
        gateway.try_ctl(&["status", "--credential", file.to_str().unwrap()])
    };
    let brief = gateway.credential_with("temp", &["--admin", "--lifetime", "1s"]);
    let member = gateway.credential("ann");
    assert_fails(status(&member), 1, "not an admin credential");
    let text = std::fs::read_to_string(&member).unwrap();
    std::fs::write(
        &member,
        text.replace(
            &gateway.address.to_string(),
            &gateway.admin_address.to_string(),
        ),
    )
    .unwrap();
    assert_fails(status(&member), 1, "not an admin credential");

    let root = gateway.credential_with("root", &["--admin"]);
    let client = Client::remote(load(&root));
    runtime().block_on(async {
        client.status().await.unwrap();
        gateway.ctl("credential revoke root");
        let on_the_open_connection = client.status().await.unwrap_err();
        assert_eq!(
            on_the_open_connection.to_string(),
            "this credential has been revoked"
        );
    });
    assert_fails(status(&root), 1, "revoked");
    assert!(
        status(&gateway.credential_with("root", &["--admin"]))
            .status
            .success()
    );

    wait_until("TLS to refuse the brief credential", || {
        String::from_utf8_lossy(&status(&brief).stderr).contains("has expired, or is not valid yet")
    });
}

#[test]
fn call_begun_before_a_revocation_is_refused_when_its_body_comes() {
    let gateway = with_open_group(Gateway::init());
    for (line, body) in [
        (CHANGES, r#"{"add": ["eve"]}"#),
        ("POST /v1/credentials", r#"{"name": "eve"}"#),
    ] {
        let mut stream = tls_speaking(
            &load(gateway.credential_with("root", &["--admin"])),
            b"http/1.1",
        );
        let length = body.len();
        write!(
            stream,
            "{line} HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: {length}\r\n\r\n"
        )
        .unwrap();
        let mut go_on = [0; 25];
        stream.read_exact(&mut go_on).unwrap();
        assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");

        gateway.ctl("credential revoke root");
        stream.write_all(body.as_bytes()).unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 403", "{line}");
    }
    assert_eq!(gateway.json("group show g")["members"], 0);
}

#[test]
fn small_change_does_not_wait_for_uploads_that_stall() {
    let gateway = with_open_group(Gateway::init());
    let stalled = [(); 3].map(|()| begin_http(&gateway, CHANGES, "content-length: 268435456"));
    gateway.json("status");
    assert_eq!(http(&gateway, CHANGES, r#"{"add": ["ann"]}"#).0, 200);
    let mut first = &stalled[0];
    first.set_nonblocking(true).unwrap();
    assert!(first.read(&mut [0]).is_err(), "the uploads timed out first");
}

#[test]
fn audit_line_says_who_did_what_and_keeps_names_as_text() {
    let mut gateway = with_open_group(Gateway::init().with("log.format", "'json'"));
    gateway.set("log.level", "'error'");
    gateway.reload();
    let root = gateway.credential_with("root", &["--admin"]);
    let sly = r#"x" result="ok"#;
    assert!(
        gateway
            .try_ctl(&[
                "--credential",
                root.to_str().unwrap(),
                "member",
                "add",
                "g",
                sly
            ])
            .status
            .success()
    );
    let line: serde_json::Value =
        serde_json::from_str(&gateway.process().stderr.line_containing("member_change")).unwrap();
    let who = line["who"].as_str().unwrap();
    assert!(
        who.starts_with("tls 127.0.0.1:") && who.ends_with(" root"),
        "{line}"
    );
    assert_eq!(line["add"], json!([sly]).to_string());
    assert_eq!(
        [&line["group"], &line["epoch"], &line["result"]],
        [&json!("g"), &json!(1), &json!("ok")]
    );
}

#[test]
fn socket_works_in_a_folder_too_deep_for_a_socket_address() {
    let gateway = Gateway::init();
    let deep = "deep/".repeat(40);
    gateway.set("admin.socket", &format!("'{deep}admin.sock'"));
    std::fs::create_dir_all(gateway.folder().join(deep)).unwrap();
    let mut gateway = with_open_group(gateway);
    gateway.kill();
    assert_fails(gateway.try_ctl(&["status"]), 1, "is `rekeyd run` running?");
    gateway.run();
    assert_eq!(gateway.json("status")["groups"], 1);

    gateway.set("admin.socket", &format!("'{}'", "long".repeat(40)));
    assert_fails(
        crate::caller::rekeyd(&gateway, "check"),
        2,
        "too long for a Unix socket",
    );
}

#[test]
fn audit_lines_hold_every_name_and_are_numbered_across_a_restart() {
    let mut gateway = with_open_group(Gateway::init().with("log.format", "'json'"));
    let names: Vec<_> = (0..3000).map(|number| format!("m-{number}")).collect();
    let body = json!({ "evict": names, "add": ["ann"] }).to_string();
    assert_eq!(http(&gateway, CHANGES, &body).0, 200);
    gateway.stop();
    gateway.process().stderr.rest();
    let audited = |gateway: &mut Gateway<'_>| -> Vec<serde_json::Value> {
        let lines = gateway.process().stderr.so_far().iter();
        let lines = lines.map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        lines.filter(|line| line["target"] == "audit").collect()
    };
    let lines = audited(&mut gateway);
    assert!((1..).zip(&lines).all(|(seq, line)| line["seq"] == seq));
    let lists = lines.iter().filter_map(|line| line["evict"].as_str());
    let logged = lists.flat_map(|list| serde_json::from_str::<Vec<String>>(list).unwrap());
    assert!(logged.eq(names));

    gateway.run();
    let (stop, start) = (&lines[lines.len() - 1], &audited(&mut gateway)[0]);
    assert_eq!([&stop["action"], &start["action"]], ["stop", "start"]);
    assert_eq!(
        [&start["previous"], &start["prev_ms"]],
        [&stop["run"], &stop["at_ms"]]
    );
}
