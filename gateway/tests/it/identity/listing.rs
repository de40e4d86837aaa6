//! Issuing for a whole list, and listing what has been issued.

use std::collections::BTreeSet;
use std::fs;

use rekey_testbed::{Gateway, wait_until};
use serde_json::{Value, json};

use super::{accept, invite, listed, run_ctl, succeeded};
use crate::caller::{assert_fails, http, join, load, with_open_group};

#[test]
fn list_gets_one_file_for_each_name_whatever_the_names_are() {
    let gateway = with_open_group(Gateway::init());
    let long = "é".repeat(127);
    let odd = ["../up", "..", "-rf", "a b", "a%20b", "a/b", "zoë", &long];
    let plain = (0..1100).map(|number| format!("m-{number}"));
    let names: Vec<_> = odd.map(String::from).into_iter().chain(plain).collect();
    let write =
        |names: &[String]| fs::write(gateway.folder().join("names"), names.join("\n")).unwrap();
    let issue = |flags: &str| {
        run_ctl(
            &gateway,
            &format!("--json credential issue --from names --verbatim --out all {flags}"),
        )
    };
    write(&[&names[..8], &names[..2]].concat());
    let done: Value = serde_json::from_str(&succeeded(issue(""))).unwrap();
    for (written, name) in done["written"].as_array().unwrap().iter().zip(odd) {
        let credential = load(gateway.folder().join(written["file"].as_str().unwrap()));
        assert_eq!(credential.claims().unwrap().name.unwrap().as_str(), name);
        join(&credential).unwrap();
    }

    write(&names);
    assert_fails(issue(""), 2, "--skip-existing");
    assert_eq!(listed(&gateway, "").len(), odd.len());
    succeeded(issue("--skip-existing"));
    assert_eq!(
        fs::read_dir(gateway.folder().join("all")).unwrap().count(),
        names.len()
    );
    assert_eq!(listed(&gateway, "").len(), names.len());
    assert_eq!(listed(&gateway, "a%20b"), ["a%20b member valid"]);

    write(&names[8..11]);
    succeeded(run_ctl(
        &gateway,
        "credential invite --from names --out all",
    ));
    let credential = accept(&gateway.folder().join("all/m-2.invitation")).unwrap();
    assert_eq!(credential.claims().unwrap().name.unwrap().as_str(), "m-2");
}

#[test]
fn list_tells_issued_revoked_and_expiring_apart_on_pages_of_any_size() {
    let gateway = Gateway::start();
    gateway.credential_with("ann", &["--lifetime", "10d"]);
    gateway.credential_with("bob", &["--lifetime", "1s"]);
    gateway.credential_with("cy", &["--lifetime", "1d"]);
    gateway.credential_with("ops", &["--admin", "--groups", "b,a", "--read-only"]);
    invite(&gateway, "dee", "");
    for name in ["cy", "stranger", "stranger", "thief"] {
        gateway.ctl(&format!("credential revoke {name}"));
    }
    wait_until("one to expire", || {
        listed(&gateway, "--state expired") == ["bob member expired"]
    });

    let revoked = [
        "cy member revoked",
        "stranger unrecorded revoked",
        "thief unrecorded revoked",
    ];
    assert_eq!(listed(&gateway, "--revoked"), revoked);
    assert_eq!(
        listed(&gateway, "--expiring-within 9d"),
        ["dee invitation valid"]
    );
    assert_eq!(
        listed(&gateway, "--expiring-within 11d"),
        ["ann member valid", "dee invitation valid"]
    );
    assert_eq!(
        gateway.json("credential list ops")[0]["groups"],
        json!(["a", "b"])
    );
    assert!(
        gateway
            .ctl("credential list ops")
            .ends_with("read-only;groups=a,b  ops\n")
    );
    gateway.credential("cy");
    assert_eq!(
        listed(&gateway, "cy"),
        ["cy member revoked", "cy member valid"]
    );

    for (query, count) in [("", 8), ("&name=cy", 2), ("&state=revoked", 3)] {
        for limit in [1, 3, 6, 100] {
            let (mut found, mut after) = (Vec::new(), Some(String::new()));
            while let Some(place) = after {
                let line = format!("GET /v1/credentials?limit={limit}{query}{place}");
                let (_, page) = http(&gateway, &line, "");
                let records = page["credentials"].as_array().unwrap();
                assert!(records.len() <= limit);
                found.extend(
                    records
                        .iter()
                        .map(|record| format!("{}{}", record["name"], record["state"])),
                );
                after = page["next"].as_str().map(|next| format!("&after={next}"));
            }
            assert_eq!(
                (found.len(), BTreeSet::from_iter(&found).len()),
                (count, count)
            );
        }
    }
    assert_eq!(
        http(&gateway, "GET /v1/credentials", "").1["credentials"]
            .as_array()
            .unwrap()
            .len(),
        8
    );
}

#[test]
fn senseless_calls_are_refused_and_issue_nothing() {
    let gateway = Gateway::start();
    for (line, body) in [
        (
            "POST /v1/credentials",
            json!({"name": "a", "role": "admin", "groups": []}),
        ),
        (
            "POST /v1/credentials",
            json!({"name": "a", "role": "admin", "groups": ["a b"]}),
        ),
        (
            "POST /v1/credentials",
            json!({"name": "a", "role": "admin", "renewable": true}),
        ),
        (
            "POST /v1/credentials",
            json!({"name": "a", "read_only": true}),
        ),
        ("POST /v1/credentials/batch", json!({"names": []})),
        ("POST /v1/credentials/batch", json!({"names": ["a", ""]})),
        (
            "POST /v1/credentials/batch",
            json!({"names": vec!["a"; 1001]}),
        ),
        (
            "POST /v1/invitations",
            json!({"names": ["a"], "valid_seconds": u64::MAX}),
        ),
        (
            "POST /v1/invitations",
            json!({"names": ["a"], "lifetime_seconds": 0}),
        ),
        ("GET /v1/credentials?after=x", json!({})),
        ("GET /v1/credentials?limit=0", json!({})),
        ("GET /v1/credentials?state=good", json!({})),
        ("GET /v1/credentials?expiring_within_seconds=-1", json!({})),
        ("GET /v1/credentials?stat=valid", json!({})),
    ] {
        assert_eq!(
            http(&gateway, line, &body.to_string()).0,
            400,
            "{line} {body}"
        );
    }
    assert!(listed(&gateway, "").is_empty());
}
