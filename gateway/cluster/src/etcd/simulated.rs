//! etcd's keys, revisions and leases as a value, for the model check. It takes the real messages,
//! as far as they name single keys, and a test holds its answers against a real etcd's.

use std::collections::{BTreeMap, BTreeSet};

use prost::bytes::Bytes;

use super::messages::{
    Compare, Header, KeyValue, Op, OpKind, OpResponse, RangeResponse, Txn, TxnResponse,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Simulated {
    pub revision: i64,
    pub leases: BTreeSet<i64>,
    keys: BTreeMap<Bytes, Stored>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stored {
    pub created_at: i64,
    pub written_at: i64,
    pub value: Bytes,
    lease: i64,
}

impl Simulated {
    pub fn new() -> Self {
        Self {
            revision: 1,
            leases: BTreeSet::new(),
            keys: BTreeMap::new(),
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<&Stored> {
        self.keys.get(key)
    }

    pub fn read(&self, key: &[u8]) -> Option<KeyValue> {
        self.get(key).map(|stored| KeyValue {
            key: key.to_vec(),
            create_revision: stored.created_at,
            mod_revision: stored.written_at,
            value: stored.value.clone(),
            lease: stored.lease,
        })
    }

    pub fn end_lease(&mut self, lease: i64) {
        let before = self.keys.len();
        self.leases.remove(&lease);
        self.keys.retain(|_, stored| stored.lease != lease);
        self.revision += i64::from(self.keys.len() < before);
    }

    /// `None` if etcd refuses it.
    pub fn apply(&mut self, txn: &Txn) -> Option<TxnResponse> {
        let succeeded = txn.compare.iter().all(|compare| self.holds(compare));
        let ops = if succeeded {
            &txn.success
        } else {
            &txn.failure
        };
        if !ops.iter().all(|op| self.allows(op)) {
            return None;
        }
        let next = self.revision + 1;
        let responses = ops
            .iter()
            .map(|op| OpResponse {
                range: self.step(op, next),
            })
            .collect();
        let header = Header {
            revision: self.revision,
            ..Header::default()
        };
        Some(TxnResponse {
            header,
            succeeded,
            responses,
        })
    }

    fn holds(&self, compare: &Compare) -> bool {
        let stored = self.get(&compare.key);
        let (created_at, written_at) =
            stored.map_or((0, 0), |stored| (stored.created_at, stored.written_at));
        compare.create_revision == Some(created_at) || compare.mod_revision == Some(written_at)
    }

    fn allows(&self, op: &Op) -> bool {
        match &op.kind {
            Some(OpKind::Put(put)) if put.ignore_lease => self.get(&put.key).is_some(),
            Some(OpKind::Put(put)) => put.lease == 0 || self.leases.contains(&put.lease),
            _ => true,
        }
    }

    fn step(&mut self, op: &Op, revision: i64) -> Option<RangeResponse> {
        match op.kind.as_ref()? {
            OpKind::Range(range) => {
                let kvs = self.read(&range.key).into_iter().collect();
                return Some(RangeResponse {
                    kvs,
                    ..RangeResponse::default()
                });
            }
            OpKind::Put(put) => {
                let new = Stored {
                    created_at: revision,
                    ..Stored::default()
                };
                let stored = self.keys.entry(put.key.clone().into()).or_insert(new);
                (stored.written_at, stored.value) = (revision, put.value.clone());
                if !put.ignore_lease {
                    stored.lease = put.lease;
                }
            }
            OpKind::Delete(delete) => _ = self.keys.remove(&delete.key[..])?,
        }
        self.revision = revision;
        None
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use prost::Message;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};
    use rekey_testbed::{Need, require};

    use super::*;
    use crate::etcd::{Fate, frame, scripted};

    const KEYS: [&[u8]; 3] = [b"a", b"b", b"c"];

    fn random_txn(random: &mut StdRng, simulated: &Simulated, leases: &[i64]) -> Txn {
        let mut txn = Txn::default();
        for key in KEYS.map(<[u8]>::to_vec) {
            let stored = simulated.get(&key).cloned().unwrap_or_default();
            let revision = *[stored.created_at, stored.written_at, 0]
                .choose(random)
                .unwrap();
            match random.random_range(0..5) {
                0 => txn.compare.push(Compare::created_at(key.clone(), revision)),
                1 => txn.compare.push(Compare::written_at(key.clone(), revision)),
                _ => {}
            }
            let value = vec![random.random::<u8>()];
            txn.failure.push(Op::get(key.clone()));
            txn.success.push(match random.random_range(0..6) {
                0 => Op::delete(key),
                1 => Op::put_keeping_lease(key, value),
                2 => Op::put_leased(key, value, *leases.choose(random).unwrap()),
                3 => Op::put(key, value),
                _ => Op::get(key),
            });
        }
        txn
    }

    #[tokio::test]
    async fn it_answers_as_etcd_does() {
        if !require(Need::Program("etcd")) {
            return;
        }
        let real = rekey_testbed::Etcd::on_loopback(1);
        let etcd = &scripted::client(vec![real.address(0).to_string()]);
        let (mut simulated, mut random, mut leases) =
            (Simulated::new(), StdRng::seed_from_u64(1), vec![0; 2]);
        let essence = |response: TxnResponse| {
            let (revision, succeeded) = (response.header.revision, response.succeeded);
            let keys = response.into_keys().into_iter();
            (
                revision,
                succeeded,
                keys.map(|key| Some(key?.encode_to_vec()))
                    .collect::<Vec<_>>(),
            )
        };
        for step in 0..400 {
            if step % 20 == 0 {
                leases = vec![
                    leases[1],
                    etcd.grant(Duration::from_secs(600)).await.unwrap().id,
                ];
                simulated.leases.insert(leases[1]);
                if leases[0] != 0 {
                    let revoke = frame(&crate::etcd::messages::LeaseId { id: leases[0] });
                    etcd.attempt::<()>("Lease/LeaseRevoke", revoke, rekey_testbed::PATIENCE)
                        .await
                        .unwrap();
                    simulated.end_lease(leases[0]);
                }
            }
            let txn = random_txn(&mut random, &simulated, &leases);
            let answer = etcd.try_txn(frame(&txn), rekey_testbed::PATIENCE).await;
            let answer =
                answer.inspect_err(|error| assert_eq!(error.fate, Fate::Refused, "{error}"));
            assert_eq!(
                simulated.apply(&txn).map(essence),
                answer.ok().map(essence),
                "{txn:?}"
            );
        }
    }
}
