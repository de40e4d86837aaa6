//! The OpenAPI document, held against the routes of a running gateway.

use std::collections::BTreeSet;
use std::fs;

use rekey_testbed::Gateway;
use serde_json::{Value, json};

use crate::caller::http;
use crate::scripts::alone_and_in_a_cluster;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/openapi.json");
const METHODS: [&str; 5] = ["get", "post", "put", "patch", "delete"];

fn served(gateway: &Gateway) -> Value {
    http(gateway, "GET /v1/openapi.json", "").1
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn line(method: &str, path: &str) -> String {
    let path = path.replace("{group}", "g").replace("{name}", "ann");
    format!("{} {path}", method.to_uppercase())
}

#[test]
fn document_has_every_route_method_and_parameter() {
    let gateway = Gateway::start();
    let document = served(&gateway);
    if std::env::var_os("REKEYD_WRITE_OPENAPI").is_some() {
        fs::write(FILE, format!("{document:#}\n")).unwrap();
    }
    let written: Value = serde_json::from_slice(&fs::read(FILE).unwrap()).unwrap();
    assert!(
        written == document,
        "run this test with REKEYD_WRITE_OPENAPI=1 to renew {FILE}"
    );

    // Each route has a counter from the start.
    let metrics = gateway.get("/metrics").1;
    let counted = metrics.lines().filter_map(|line| {
        line.strip_prefix("rekeyd_admin_calls_total{call=\"")?
            .split('"')
            .next()
    });
    let mut undocumented: BTreeSet<_> = counted.collect();
    for (path, methods) in entries(&document["paths"]) {
        for method in METHODS {
            let (status, answer) = http(&gateway, &format!("{}?unknown", line(method, path)), "");
            let Some(id) = methods[method]["operationId"].as_str() else {
                assert_eq!(status, 405, "{method} {path}");
                continue;
            };
            assert!(undocumented.remove(id), "{id}");
            let refused =
                format!("rekeyd_admin_calls_total{{call=\"{id}\",result=\"bad_request\"}}");
            assert_eq!(gateway.metric(&refused), 1.0, "{method} {path}");
            let parameters =
                items(&methods[method]["parameters"]).filter(|one| one["in"] == "query");
            let documented: BTreeSet<_> =
                parameters.filter_map(|one| one["name"].as_str()).collect();
            let (_, taken) = answer["error"]
                .as_str()
                .unwrap()
                .split_once("takes ")
                .unwrap();
            let taken = taken.split(", ").filter(|&name| name != "none");
            assert_eq!(documented, taken.collect(), "{method} {path}");
        }
    }
    assert_eq!(undocumented, BTreeSet::new());
}

#[test]
fn every_call_takes_and_answers_what_the_document_says() {
    let calls = [
        (
            "group_create",
            json!({ "name": "g", "scheme": "oft", "open": true, "settings": { "grace_ms": 7000 } }),
        ),
        (
            "group_create",
            json!({ "name": "g", "scheme": "oft", "open": true, "if_not_exists": true }),
        ),
        ("group_set", json!({ "grace_ms": null })),
        (
            "credential_issue",
            json!({ "name": "ann", "role": "member", "lifetime_seconds": 600 }),
        ),
        ("credential_issue_batch", json!({ "names": ["bob"] })),
        ("credential_invite", json!({ "names": ["cy"] })),
        ("credential_revoke", json!({ "name": "bob" })),
        (
            "member_change",
            json!({ "evict": ["cy"], "add": ["ann", "bob"] }),
        ),
        ("cluster_drain", json!({})),
        ("cluster_resume", json!({ "gateway": "b" })),
        ("cluster_forget", json!({ "gateway": "absent" })),
    ];
    alone_and_in_a_cluster(|gateway| {
        let document = served(gateway);
        let mut operations = Vec::new();
        for (path, methods) in entries(&document["paths"]) {
            operations
                .extend(entries(methods).map(|(method, fields)| (line(method, path), fields)));
        }
        let call = |line: &str, fields: &Value, body: &Value| {
            let schema = |of: &Value| of["content"]["application/json"]["schema"].clone();
            let text = if body.is_null() {
                String::new()
            } else {
                body.to_string()
            };
            assert!(
                body.is_null() || fits(body, &schema(&fields["requestBody"]), &document),
                "{line}"
            );
            let (status, answer) = http(gateway, line, &text);
            let may_fail = line.contains("/cluster") && status >= 404;
            let status = if may_fail {
                "default".to_owned()
            } else {
                status.to_string()
            };
            let schema = schema(&fields["responses"][&status]);
            assert!(
                fits(&answer, &schema, &document),
                "{line}: {status} {answer}"
            );
        };
        for (id, body) in &calls {
            let mut all = operations.iter();
            let (line, fields) = all
                .find(|(_, fields)| fields["operationId"] == *id)
                .unwrap();
            call(line, fields, body);
        }
        operations.sort_by_key(|(line, _)| line.starts_with("DELETE"));
        for (line, fields) in operations {
            let id = fields["operationId"].as_str().unwrap();
            if fields["requestBody"].is_object() {
                assert!(
                    calls.iter().any(|(called, _)| *called == id),
                    "{id} needs a body here"
                );
            } else if id != "backup" {
                call(&line, fields, &Value::Null);
            }
        }
    });
}

/// The part of JSON Schema that the document uses. A field that a schema lacks does not fit.
fn fits(value: &Value, schema: &Value, document: &Value) -> bool {
    let fits_one_of = |schemas| items(schemas).any(|schema| fits(value, schema, document));
    if let Some(reference) = schema["$ref"].as_str() {
        return fits(value, document.pointer(&reference[1..]).unwrap(), document);
    } else if let Some(schemas) = schema.get("anyOf").or(schema.get("oneOf")) {
        return fits_one_of(schemas);
    } else if let Some(only) = schema.get("const") {
        return value == only;
    } else if let Some(values) = schema.get("enum") {
        return items(values).any(|one| one == value);
    }
    let is = |kind: &str| schema["type"] == kind || items(&schema["type"]).any(|one| one == kind);
    match value {
        Value::Null => is("null"),
        Value::Bool(_) => is("boolean"),
        Value::Number(number) => is("number") || is("integer") && !number.is_f64(),
        Value::String(_) => is("string"),
        Value::Array(all) => {
            is("array") && all.iter().all(|one| fits(one, &schema["items"], document))
        }
        Value::Object(_) if schema["additionalProperties"] == true => is("object"),
        Value::Object(fields) => {
            is("object")
                && items(&schema["required"])
                    .all(|name| fields.contains_key(name.as_str().unwrap()))
                && (fields.iter())
                    .all(|(name, field)| fits(field, &schema["properties"][name], document))
        }
    }
}
