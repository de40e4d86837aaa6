//! Every call of the admin API, made by every kind of caller.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use rekey_member::{Credential, Refusal};
use rekey_testbed::Gateway;

use self::Allowed::{All, Full, Group, Readers, Writers};
use super::{invite, read_invitation};
use crate::caller::{assert_fails, join, load, tls_speaking};

#[derive(Clone, Copy, PartialEq)]
enum Allowed {
    /// Every admin.
    All,
    /// Those whose groups include `g`.
    Group,
    /// Those of them who are not read-only.
    Writers,
    /// Those who are not limited to groups.
    Readers,
    /// Those without limits.
    Full,
}

/// Each by its name in metrics. They work in this order.
#[rustfmt::skip]
const CALLS: &[(&str, &str, &str, Allowed)] = &[
    ("status", "GET /v1/status", "", All),
    ("openapi", "GET /v1/openapi.json", "", All),
    ("group_list", "GET /v1/groups", "", All),
    ("group_show", "GET /v1/groups/g", "", Group),
    ("group_set", "PATCH /v1/groups/g/settings", r#"{"grace_ms": 3000}"#, Writers),
    ("group_rotate", "POST /v1/groups/g/rotate", "", Writers),
    ("member_list", "GET /v1/groups/g/members", "", Group),
    ("member_show", "GET /v1/members/x", "", All),
    ("member_change", "POST /v1/groups/g/changes", r#"{"add": ["x"]}"#, Writers),
    ("group_delete", "DELETE /v1/groups/g", "", Writers),
    ("group_create", "POST /v1/groups", r#"{"name": "g"}"#, Writers),
    ("credential_list", "GET /v1/credentials", "", Readers),
    ("credential_issue", "POST /v1/credentials", r#"{"name": "x"}"#, Full),
    ("credential_issue", "POST /v1/credentials", r#"{"name": "x", "role": "admin", "groups": ["g"], "read_only": true}"#, Full),
    ("credential_issue_batch", "POST /v1/credentials/batch", r#"{"names": ["x"]}"#, Full),
    ("credential_invite", "POST /v1/invitations", r#"{"names": ["x"]}"#, Full),
    ("credential_revoke", "POST /v1/revocations", r#"{"name": "x"}"#, Full),
    ("backup", "GET /v1/backup", "", Full),
    ("cluster_status", "GET /v1/cluster", "", Readers),
    ("cluster_drain", "POST /v1/cluster/drain", "{}", Full),
    ("cluster_resume", "POST /v1/cluster/resume", "{}", Full),
    ("cluster_forget", "POST /v1/cluster/forget", "{}", Full),
];

fn call(gateway: &Gateway<'_>, credential: &Credential, line: &str, body: &str) -> (u16, String) {
    let there = credential.with_gateways(&[gateway.admin_address.to_string()]);
    let (mut stream, mut answer) = (tls_speaking(&there.unwrap(), b"http/1.1"), Vec::new());
    let head = format!(
        "host: x\r\nconnection: close\r\ncontent-length: {}",
        body.len()
    );
    stream
        .write_all(format!("{line} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())
        .unwrap();
    let _ = stream.read_to_end(&mut answer);
    let answer = String::from_utf8_lossy(&answer).into_owned();
    (answer[9..12].parse().unwrap(), answer)
}

/// Credentials come from `issuer`, which may be another gateway of the cluster.
pub fn check_every_call(issuer: &Gateway<'_>, gateway: &Gateway<'_>) {
    let admin = |name: &str, flags: &[&str]| {
        load(issuer.credential_with(name, &[&["--admin"], flags].concat()))
    };
    let callers: [(&str, Credential, &[Allowed]); 9] = [
        (
            "full",
            admin("full", &[]),
            &[All, Group, Writers, Readers, Full],
        ),
        (
            "read-only",
            admin("r", &["--read-only"]),
            &[All, Group, Readers],
        ),
        (
            "of g",
            admin("g", &["--groups", "a,g"]),
            &[All, Group, Writers],
        ),
        (
            "reading g",
            admin("rg", &["--groups", "g", "--read-only"]),
            &[All, Group],
        ),
        ("of others", admin("o", &["--groups", "gg,g-1"]), &[All]),
        (
            "reading others",
            admin("ro", &["--groups", "h", "--read-only"]),
            &[All],
        ),
        ("revoked", admin("gone", &["--groups", "g"]), &[]),
        ("member", load(issuer.credential("m")), &[]),
        (
            "invited",
            read_invitation(&invite(issuer, "i", "")).proof().clone(),
            &[],
        ),
    ];
    issuer.ctl("credential revoke gone");
    issuer.ctl("group create g");
    for (who, credential, rights) in &callers {
        for (_, line, body, allowed) in CALLS {
            let (status, answer) = call(gateway, credential, line, body);
            let as_expected = match rights.contains(allowed) {
                // A lone gateway has no cluster, and a running one cannot be forgotten.
                true => status < 300 || status == 409 && line.contains("/v1/cluster"),
                false => status == 403,
            };
            assert!(as_expected, "{who}: {line}: {answer}");
        }
        let (_, groups) = call(gateway, credential, "GET /v1/groups", "");
        assert_eq!(
            groups.contains(r#""name":"g""#),
            rights.contains(&Group),
            "{who}"
        );
    }

    let (_, metrics) = gateway.get("/metrics");
    let served = metrics
        .lines()
        .filter(|line| line.contains(r#"result="ok""#));
    let served = served.filter_map(|line| line.strip_prefix("rekeyd_admin_calls_total{call=\""));
    let served: BTreeSet<_> = served.flat_map(|rest| rest.split('"').next()).collect();
    let tested = CALLS.iter().map(|(name, ..)| *name).collect();
    assert_eq!(served, tested, "a new call needs a row in CALLS");
}

#[test]
fn every_call_is_open_to_exactly_the_admins_that_it_should_be() {
    let gateway = Gateway::start();
    check_every_call(&gateway, &gateway);
}

#[test]
fn scoped_admin_gets_no_key_and_learns_nothing_of_other_groups() {
    let gateway = Gateway::init()
        .with("pki.unmarked_members", "true")
        .started();
    gateway.ctl("group create g --open");
    gateway.ctl("group create secret");
    let path = gateway.credential_with("ops", &["--admin", "--groups", "g"]);
    let as_member = load(&path).with_gateways(&[gateway.address.to_string()]);
    assert_eq!(
        join(&as_member.unwrap()).unwrap_err(),
        Refusal::WrongCredential
    );
    for group in ["secret", "missing"] {
        let shown = gateway.try_ctl(&[
            "--credential",
            path.to_str().unwrap(),
            "group",
            "show",
            group,
        ]);
        assert_fails(shown, 1, "is not for group");
    }
    for path in [
        "/v1/groups/g/../secret",
        "/v1/groups/%73ecret",
        "/v1/groups/g%2F..%2Fsecret",
    ] {
        let credential = load(gateway.credential_with("ops", &["--admin", "--groups", "g"]));
        assert!(call(&gateway, &credential, &format!("GET {path}"), "").0 >= 400);
    }
}
