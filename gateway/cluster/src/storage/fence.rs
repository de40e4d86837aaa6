//! Transactions that hold only while a key is ours, and whose outcome is found out, never assumed.
//!
//! Each transaction requires the key to be as the last one left it, and writes it anew with a
//! random mark. So sending one again is safe: of all its copies at most one takes effect, however
//! late they arrive, and the others come back with the key, whose mark shows whether one did.

use super::Storage;
use crate::etcd::messages::{Compare, KeyValue, Op, Txn};
use crate::etcd::{Attempts, Fate, frame};
use crate::storage::layout::{Hold, decode, encode};

pub struct Fence {
    pub key: Vec<u8>,
    /// 0 for none.
    pub lease: i64,
    /// When the key was last written; 0 while it is absent.
    pub revision: i64,
    pub hold: Hold,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failed {
    /// It has had no effect and will have none, and the key is as it was.
    #[error("{0}")]
    Absent(String),
    #[error("another process has taken over")]
    Lost,
    /// It may have had its effect, or may yet, for as long as the key is left as it is.
    #[error("{0}")]
    Unknown(String),
}

impl Fence {
    /// Applies `ops` if the key is as we left it and the conditions in `also` hold.
    pub async fn commit(
        &mut self,
        storage: &Storage,
        mut also: Vec<Compare>,
        mut ops: Vec<Op>,
    ) -> Result<(), Failed> {
        self.hold.write = rand::random();
        also.push(Compare::written_at(self.key.clone(), self.revision));
        let (key, hold) = (self.key.clone(), encode(&self.hold));
        // For a put that names a lease, etcd checks the user's right to every key on that lease.
        ops.push(match self.revision {
            1.. if self.lease != 0 => Op::put_keeping_lease(key, hold),
            _ => Op::put_leased(key, hold, self.lease),
        });
        let txn = frame(&Txn {
            compare: also,
            success: ops,
            failure: vec![Op::get(self.key.clone())],
        });

        let (etcd, mut attempts, mut in_flight) = (&storage.etcd, Attempts::begin(), false);
        let outcome = loop {
            let Some(time) = attempts.next().await else {
                break Err(Failed::Absent(etcd.outage()));
            };
            match etcd.try_txn(txn.clone(), time).await {
                Ok(response) if response.succeeded => break Ok(response.header.revision),
                Ok(mut response) => {
                    let found = response
                        .responses
                        .pop()
                        .and_then(|response| response.range?.kvs.pop());
                    break self.judge(found, "the name is taken".to_owned());
                }
                Err(error) if error.fate == Fate::Refused => {
                    match etcd.get_through_log(self.key.clone()).await {
                        Ok(found) => break self.judge(found, error.cause),
                        Err(_) => break Err(Failed::Unknown(error.cause)),
                    }
                }
                Err(error) => in_flight |= error.fate == Fate::Unknown,
            }
        };
        let outcome = match outcome {
            Err(Failed::Absent(cause)) if in_flight => Err(Failed::Unknown(cause)),
            outcome => outcome,
        };
        if in_flight {
            let label = if outcome.is_ok() {
                "committed"
            } else {
                "unknown"
            };
            storage
                .metrics
                .doubtful_commits
                .with_label_values(&[label])
                .inc();
        }
        self.revision = outcome?;
        Ok(())
    }

    /// Tells from the key what became of the transaction, and if it took, at which revision.
    fn judge(&self, found: Option<KeyValue>, cause: String) -> Result<i64, Failed> {
        let revision = found.as_ref().map_or(0, |found| found.mod_revision);
        match found.and_then(|found| decode::<Hold>(&found).ok()) {
            Some(hold) if hold.write == self.hold.write => Ok(revision),
            _ if revision == self.revision => Err(Failed::Absent(cause)),
            _ => Err(Failed::Lost),
        }
    }
}
