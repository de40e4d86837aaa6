//! The release's HTTP routes give the same status codes and JSON, to any client.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use rekey_testbed::{Gateway, PATIENCE};
use serde_json::Value;

use crate::json::assert_same_answer;
use crate::release::released;

/// The status that each call must get, its method and path, and its body.
const CALLS: &[(u16, &str, &str)] = &[
    (201, "POST /v1/groups", r#"{"name": "g"}"#),
    (
        201,
        "POST /v1/groups",
        r#"{"name": "o", "scheme": "oft", "open": true}"#,
    ),
    (409, "POST /v1/groups", r#"{"name": "g"}"#),
    (400, "POST /v1/groups", r#"{"name": "h", "colour": "blue"}"#),
    (400, "POST /v1/groups", "{"),
    (
        200,
        "POST /v1/groups/g/changes",
        r#"{"add": ["a", "b", "c"]}"#,
    ),
    (
        200,
        "POST /v1/groups/g/changes",
        r#"{"evict": ["a", "z"], "add": ["b", "d"]}"#,
    ),
    (400, "POST /v1/groups/g/changes", r#"{"add": [""]}"#),
    (200, "GET /v1/groups/g/members", ""),
    (200, "POST /v1/groups/g/rotate", ""),
    (200, "GET /v1/groups/g", ""),
    (404, "GET /v1/groups/absent", ""),
    (201, "POST /v1/credentials", r#"{"name": "b"}"#),
    (
        201,
        "POST /v1/credentials",
        r#"{"name": "op", "role": "admin", "lifetime_seconds": 3600}"#,
    ),
    (200, "POST /v1/revocations", r#"{"name": "b"}"#),
    (200, "DELETE /v1/groups/o", ""),
    (200, "GET /v1/groups", ""),
    (200, "GET /v1/status", ""),
    (409, "GET /v1/cluster", ""),
    (409, "POST /v1/cluster/drain", "{}"),
    (409, "POST /v1/cluster/resume", "{}"),
    (409, "POST /v1/cluster/forget", r#"{"gateway": "a"}"#),
    (404, "GET /v1/absent", ""),
    (405, "DELETE /v1/status", ""),
];

#[test]
fn every_released_route_answers_as_it_did() {
    let Some(old) = released() else { return };
    let gateways = [Gateway::init_by(old).started(), Gateway::start()];
    for &(status, route, body) in CALLS {
        let [before, after] = gateways.each_ref().map(|gateway| {
            let (found, answer) = call(gateway, route, body);
            assert_eq!(found, status, "{route} {body}: {answer}");
            answer
        });
        assert_same_answer(route, &before, &after);
    }
    for path in ["/healthz", "/readyz"] {
        assert_eq!(gateways.each_ref().map(|one| one.get(path).0), [200; 2]);
    }
}

fn call(gateway: &Gateway, route: &str, body: &str) -> (u16, Value) {
    let mut socket = UnixStream::connect(gateway.folder().join("admin.sock")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = body.len();
    let request =
        format!("{route} HTTP/1.0\r\nHost: rekeyd\r\nContent-Length: {length}\r\n\r\n{body}");
    socket.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (
        head[9..12].parse().unwrap(),
        serde_json::from_str(body).unwrap(),
    )
}
