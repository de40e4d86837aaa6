//! Comparing an answer with the release's. An answer may gain fields, but not lose or change any.

use std::mem::discriminant;

use serde_json::Value;

/// Fields whose values differ from one run to the next, as do those of all fields inside them.
const VARYING: &[&str] = &[
    "bytes",
    "certificate_expires",
    "credential",
    "endpoint",
    "enrolment",
    "error",
    "expires",
    "fingerprint",
    "id",
    "kernel",
    "key_age_ms",
    "sent",
    "size_bytes",
    "transport",
    "unsent_epochs",
    "uptime_seconds",
    "version",
];

/// `new` has every field of `old`, with the same value unless that varies by itself.
#[track_caller]
pub fn assert_same_answer(what: &str, old: &Value, new: &Value) {
    assert_kept(what, old, new, true);
}

/// `new` has every field of `old`, with a value of the same type.
#[track_caller]
pub fn assert_same_shape(what: &str, old: &Value, new: &Value) {
    assert_kept(what, old, new, false);
}

#[track_caller]
fn assert_kept(path: &str, old: &Value, new: &Value, exact: bool) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (field, old) in old {
                let Some(new) = new.get(field) else {
                    panic!("{path}: the field {field:?} is gone from {new:?}");
                };
                let exact = exact && !VARYING.contains(&field.as_str());
                assert_kept(&format!("{path}: {field}"), old, new, exact);
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            assert_eq!(old.len(), new.len(), "{path}: {old:?} became {new:?}");
            for (old, new) in old.iter().zip(new) {
                assert_kept(path, old, new, exact);
            }
        }
        _ if exact => assert_eq!(old, new, "{path}"),
        _ => assert!(
            discriminant(old) == discriminant(new),
            "{path}: {old} became {new}"
        ),
    }
}
