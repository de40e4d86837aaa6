//! Reads and writes, against members that answer as particular releases of etcd do.

use std::sync::{Arc, Mutex};

use prometheus::Registry;
use prost::Message;
use rekey_store::{Cipher, MasterKey, Source};
use rekey_wire::GroupId;

use super::fence::{Ending, Failed, Part, conclude};
use super::layout::{Hold, Layout};
use super::{Fence, Storage};
use crate::etcd::frame;
use crate::etcd::messages::{KeyValue, Op, OpResponse, RangeResponse, Txn, TxnResponse};
use crate::etcd::scripted::{self, at};
use crate::metrics::Metrics;

const LEARNER: &str = "etcdserver: rpc not supported for learner";

pub fn storage_at(endpoints: Vec<String>) -> Arc<Storage> {
    Arc::new(Storage {
        etcd: scripted::client(endpoints),
        layout: Layout {
            prefix: "/rekeyd/".into(),
        },
        cipher: Cipher::new(&MasterKey::random()),
        metrics: Metrics::register(&Registry::new()).unwrap(),
    })
}

fn fence() -> Fence {
    Fence {
        key: b"owner".into(),
        lease: 7,
        revision: 0,
        hold: Hold::default(),
    }
}

#[tokio::test]
async fn learner_is_passed_over_whichever_code_it_gives() {
    // UNAVAILABLE up to 3.5, and FAILED_PRECONDITION since.
    for code in [14, 9] {
        let learner = scripted::member(move |_, _| Err((code, LEARNER))).await;
        let voter = scripted::member(|_, _| Ok(frame(&RangeResponse::default()))).await;
        let storage = storage_at(vec![learner, voter]);
        assert!(storage.etcd.get(b"key".into()).await.unwrap().is_none());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn read_after_a_claim_is_no_older_than_the_claim() {
    let row = |scope: u64| KeyValue {
        key: format!("/rekeyd/rows/{scope:016x}/{:026x}", 0).into(),
        ..KeyValue::default()
    };
    let as_of = move |revision, scope| RangeResponse {
        header: at(revision),
        kvs: vec![row(scope)],
        more: false,
        count: 0,
    };
    let member = scripted::member(move |method, _| {
        Ok(match method {
            "KV/Range" => frame(&as_of(9, 1)),
            _ => frame(&TxnResponse {
                header: at(10),
                succeeded: true,
                responses: vec![OpResponse {
                    range: Some(as_of(10, 2)),
                }],
            }),
        })
    });
    let storage = storage_at(vec![member.await]);
    let read = || storage.read(|view| Ok((view.scopes()?, view.revision())));
    assert_eq!(read().await, Ok((vec![GroupId(1)], 9)));
    fence()
        .commit(&storage, Vec::new(), Vec::new())
        .await
        .unwrap();
    assert_eq!(read().await, Ok((vec![GroupId(2)], 10)));
}

#[tokio::test]
async fn only_a_claim_names_the_lease() {
    let puts = Arc::new(Mutex::new(Vec::new()));
    let seen = puts.clone();
    let member = scripted::member(move |_, txn| {
        seen.lock()
            .unwrap()
            .extend(Txn::decode(txn).unwrap().success);
        Ok(frame(&TxnResponse {
            header: at(2),
            succeeded: true,
            responses: Vec::new(),
        }))
    });
    let (storage, mut fence) = (storage_at(vec![member.await]), fence());
    let mut expected = Vec::new();
    for put in [
        |key, hold| Op::put_leased(key, hold, 7),
        Op::put_keeping_lease,
    ] {
        fence
            .commit(&storage, Vec::new(), Vec::new())
            .await
            .unwrap();
        expected.push(put(
            fence.key.clone(),
            serde_json::to_vec(&fence.hold).unwrap(),
        ));
    }
    let encoded = |ops: &[Op]| ops.iter().map(Op::encode_to_vec).collect::<Vec<_>>();
    assert_eq!(encoded(&puts.lock().unwrap()), encoded(&expected));
}

#[test]
fn losing_the_marked_key_costs_the_other_parts_nothing_if_no_copy_is_in_doubt() {
    let verdicts = |ending, in_flight| {
        let mut fences = [(), ()].map(|()| Fence {
            revision: 5,
            ..fence()
        });
        let parts = fences.iter_mut().zip([true, false]);
        let parts = parts.map(|(fence, marks)| Part {
            fence,
            marks,
            ops: Vec::new(),
        });
        conclude(&mut parts.collect::<Vec<_>>(), ending, in_flight)
    };
    let kept = KeyValue {
        mod_revision: 5,
        ..KeyValue::default()
    };
    let keys = || vec![None, Some(kept.clone())];

    assert_eq!(
        verdicts(Ending::Unmet(keys()), false),
        [Some(Err(Failed::Lost)), None]
    );
    for in_doubt in [
        verdicts(Ending::Unmet(keys()), true),
        verdicts(Ending::Refused(keys(), String::new()), false),
    ] {
        assert!(matches!(in_doubt[1], Some(Err(Failed::Unknown(_)))));
    }
}
