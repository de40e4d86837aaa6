//! What an operator is told about a name, on one gateway and in a cluster.

use rekey_testbed::Gateway;
use serde_json::{Value, json};

use super::{alone_and_in_a_cluster, pages, printed};
use crate::caller::http;
use crate::probes::{Probe, runtime};

#[test]
fn names_are_shown_listed_and_revoked_with_what_they_had() {
    alone_and_in_a_cluster(|gateway| {
        // A cluster spreads these over both gateways.
        for group in ["a", "b", "c --open", "d --open", "e"] {
            gateway.ctl(&format!("group create {group}"));
        }
        gateway.ctl("member add a bob ann cy dee");
        gateway.ctl("member add b ann bob cy");
        gateway.ctl("member evict c ann");
        let runtime = runtime();
        let _ann = Probe::enrol(&runtime, gateway, "a", "ann");
        let _cy = Probe::enrol(&runtime, gateway, "b", "cy");
        show_says_where_a_name_is_and_why_it_is_out(gateway);
        members_are_filtered_and_paged(gateway);
        limited_admin_is_shown_its_own_groups_alone(gateway);
        revocation_says_what_it_did_and_adding_the_name_warns(gateway);
    });
}

fn states(shown: &Value) -> Value {
    let groups = shown["groups"].as_array().unwrap().iter();
    Value::from_iter(
        groups.map(|one| json!([one["group"], one["state"], one["enrolled"].is_string()])),
    )
}

fn show_says_where_a_name_is_and_why_it_is_out(gateway: &Gateway) {
    let ann = gateway.json("member show ann");
    let expected = json!([
        ["a", "member", true],
        ["b", "member", false],
        ["c", "evicted", false],
        ["d", "not_joined", false],
        ["e", "not_listed", false],
    ]);
    assert_eq!(states(&ann), expected);
    let (credential, enrolment) = (&ann["credentials"][0], &ann["groups"][0]);
    assert_eq!(enrolment["credential_expires"], credential["expires"]);
    assert!(enrolment["enrolled"].as_str() >= credential["issued"].as_str());
    let text = gateway.ctl("member show ann");
    for line in [
        &format!(
            "member, valid until {}",
            credential["expires"].as_str().unwrap()
        ),
        "a: member, enrolled at 20",
        "b: member, has not enrolled",
        "c: out: evicted",
        "e: out: the group is closed",
    ] {
        assert!(text.contains(line), "{text}");
    }
    let paged = pages(gateway, "/v1/members/ann?limit=2", "groups");
    assert_eq!(Value::from(paged.concat()), ann["groups"]);
    assert_eq!(paged.len(), 3);

    for name in ["..", "a/b?c#d%41+", "é"] {
        gateway.ctl(&format!("member add e {name}"));
        let shown = gateway.json(&format!("member show {name}"));
        assert_eq!(
            [&shown["name"], &shown["groups"][4]["state"]],
            [name, "member"]
        );
    }
    assert_eq!(http(gateway, "GET /v1/members/", "").0, 400);
}

fn members_are_filtered_and_paged(gateway: &Gateway) {
    assert_eq!(
        gateway.ctl("member list a --never-enrolled"),
        "bob\ncy\ndee\n"
    );
    assert_eq!(
        gateway.json("member list b --never-enrolled"),
        json!(["ann", "bob"])
    );
    for (query, expected) in [
        ("a/members?limit=3", json!([["bob", "ann", "cy"], ["dee"]])),
        ("b/members?limit=3", json!([["ann", "bob", "cy"]])),
        (
            "a/members?limit=2&never_enrolled=true",
            json!([["bob", "cy"], ["dee"]]),
        ),
    ] {
        assert_eq!(
            json!(pages(gateway, &format!("/v1/groups/{query}"), "members")),
            expected
        );
    }
    for query in ["never_enrolled=yes", "after=ann"] {
        assert_eq!(
            http(gateway, &format!("GET /v1/groups/a/members?{query}"), "").0,
            400
        );
    }
}

fn limited_admin_is_shown_its_own_groups_alone(gateway: &Gateway) {
    let admin = gateway.credential_with("of-b", &["--admin", "--groups", "b"]);
    let shown = gateway.json(&format!("--credential {} member show ann", admin.display()));
    assert_eq!(states(&shown), json!([["b", "member", false]]));
    assert_eq!(shown["credentials"], Value::Null);
}

fn revocation_says_what_it_did_and_adding_the_name_warns(gateway: &Gateway) {
    let (said, warned) = printed(gateway, "credential revoke annn");
    assert_eq!(said, "annn: credentials revoked, but it was in no group\n");
    assert!(warned.contains("check the spelling"), "{warned}");
    assert_eq!(
        printed(gateway, "credential revoke bob"),
        (
            "bob: credentials revoked, and evicted from a, b\n".to_owned(),
            String::new()
        )
    );
    assert_eq!(
        gateway.json("credential revoke ann"),
        json!({ "revoked": "ann", "groups": ["a", "b"], "credentials": 1 })
    );
    let ann = gateway.json("member show ann");
    assert!(
        ann["revoked"].is_string() && ann["groups"][0]["state"] == "not_listed",
        "{ann}"
    );

    let warned = printed(gateway, "member add a ann eve").1;
    assert!(
        warned.contains("\"ann\" was revoked") && !warned.contains("eve"),
        "{warned}"
    );
    assert_eq!(
        gateway.json("member add b ann eve")["revoked"],
        json!(["ann"])
    );
    gateway.credential("ann");
    assert_eq!(printed(gateway, "member add e ann").1, "");
    // Its earlier enrolment went with the eviction.
    assert_eq!(
        states(&gateway.json("member show ann"))[0],
        json!(["a", "member", false])
    );
}
