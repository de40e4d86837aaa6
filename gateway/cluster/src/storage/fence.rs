//! Transactions that hold only while some keys are ours, and whose outcome is found out, never assumed.
//!
//! A transaction requires each of its keys to be as we last left it, and writes at least one anew
//! with a random mark. So sending it again is safe: of all its copies at most one takes effect,
//! however late they arrive, and the others come back with the keys, where the mark shows whether
//! one did.
//!
//! [`transaction`] and [`conclude`] do no I/O, so the model check runs them as they are.

use super::Storage;
use crate::etcd::messages::{Compare, KeyValue, Op, Txn, TxnResponse};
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

/// What is written behind one fence in a transaction.
pub struct Part<'a> {
    pub fence: &'a mut Fence,
    /// Whether the key is written anew. That is so in the first part, whatever this says.
    pub marks: bool,
    pub ops: Vec<Op>,
}

/// The last that was heard of a transaction.
pub enum Ending {
    /// At this revision.
    Applied(i64),
    /// This copy had no effect, since a condition did not hold. The parts' keys were as given.
    Unmet(Vec<Option<KeyValue>>),
    /// This copy was refused for this cause, perhaps after its effect. Then the keys were as given.
    Refused(Vec<Option<KeyValue>>, String),
    Silence(String),
}

/// `None` if only another part was at fault: this one has had no effect, will have none, and can
/// go into a new transaction.
pub type Verdict = Option<Result<(), Failed>>;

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
        also: Vec<Compare>,
        ops: Vec<Op>,
    ) -> Result<(), Failed> {
        let part = Part {
            fence: self,
            marks: true,
            ops,
        };
        let verdict = send(storage, &mut [part], also).await.pop().flatten();
        verdict.expect("a lone part has no other to be at fault")
    }

    fn rewrite(&self) -> Op {
        let (key, hold) = (self.key.clone(), encode(&self.hold));
        // For a put that names a lease, etcd checks the user's right to every key on that lease.
        match self.revision {
            1.. if self.lease != 0 => Op::put_keeping_lease(key, hold),
            _ => Op::put_leased(key, hold, self.lease),
        }
    }
}

impl From<TxnResponse> for Ending {
    fn from(response: TxnResponse) -> Self {
        if response.succeeded {
            return Self::Applied(response.header.revision);
        }
        Self::Unmet(response.into_keys())
    }
}

/// Commits the parts, whose keys all exist, in one transaction, or in more if some keys are lost.
pub async fn commit_together(storage: &Storage, parts: Vec<Part<'_>>) -> Vec<Result<(), Failed>> {
    let mut results = vec![Err(Failed::Lost); parts.len()];
    let (mut places, mut parts): (Vec<_>, Vec<_>) = parts.into_iter().enumerate().unzip();
    while !parts.is_empty() {
        let verdicts = send(storage, &mut parts, Vec::new()).await;
        let mut left = Vec::new();
        for ((place, part), verdict) in places.into_iter().zip(parts).zip(verdicts) {
            match verdict {
                Some(result) => results[place] = result,
                None => left.push((place, part)),
            }
        }
        (places, parts) = left.into_iter().unzip();
    }
    results
}

pub fn transaction(parts: &mut [Part<'_>], also: Vec<Compare>, mark: u64) -> Txn {
    let mut txn = Txn {
        compare: also,
        ..Txn::default()
    };
    for (place, Part { fence, marks, ops }) in parts.iter_mut().enumerate() {
        txn.compare
            .push(Compare::written_at(fence.key.clone(), fence.revision));
        txn.failure.push(Op::get(fence.key.clone()));
        txn.success.extend_from_slice(ops);
        *marks |= place == 0;
        if *marks {
            fence.hold.write = mark;
            txn.success.push(fence.rewrite());
        }
    }
    txn
}

/// Says what became of each part, and brings the fences up to date. With `in_flight`, some copy of
/// the transaction was not answered.
pub fn conclude(parts: &mut [Part<'_>], ending: Ending, in_flight: bool) -> Vec<Verdict> {
    let only_copy_unmet = matches!(ending, Ending::Unmet(_)) && !in_flight;
    let (keys, cause) = match ending {
        Ending::Applied(revision) => {
            for part in parts.iter_mut().filter(|part| part.marks) {
                part.fence.revision = revision;
            }
            return vec![Some(Ok(())); parts.len()];
        }
        Ending::Unmet(keys) => (keys, "the name is taken".to_owned()),
        Ending::Refused(keys, cause) => (keys, cause),
        Ending::Silence(cause) if !in_flight => {
            return vec![Some(Err(Failed::Absent(cause))); parts.len()];
        }
        Ending::Silence(cause) => (Vec::new(), cause),
    };
    if keys.len() != parts.len() {
        return vec![Some(Err(Failed::Unknown(cause))); parts.len()];
    }
    let found: Vec<_> = parts
        .iter()
        .zip(&keys)
        .map(|(part, key)| Found::of(part, key.as_ref()))
        .collect();
    let applied = found.iter().any(|found| matches!(found, Found::Marked(_)));
    let not_applied = only_copy_unmet
        || parts
            .iter()
            .zip(&found)
            .any(|(part, found)| part.marks && *found == Found::Unchanged);
    // A key never returns to an earlier revision, so no late copy gets past one that has changed.
    let shut_out = found.contains(&Found::Lost);
    let verdict = |(part, found): (&mut Part<'_>, &Found)| match *found {
        Found::Marked(revision) => {
            part.fence.revision = revision;
            Some(Ok(()))
        }
        Found::Lost => Some(Err(Failed::Lost)),
        Found::Unchanged if applied => Some(Ok(())),
        Found::Unchanged if not_applied && shut_out => None,
        Found::Unchanged if not_applied && !in_flight => Some(Err(Failed::Absent(cause.clone()))),
        Found::Unchanged if not_applied => Some(Err(Failed::Unknown(cause.clone()))),
        Found::Unchanged => Some(Err(Failed::Unknown(
            "the key that would tell has been lost".into(),
        ))),
    };
    parts.iter_mut().zip(&found).map(verdict).collect()
}

/// The state of a part's key after a copy of the transaction has failed.
#[derive(PartialEq, Eq)]
enum Found {
    /// By another copy, at this revision.
    Marked(i64),
    Unchanged,
    Lost,
}

impl Found {
    fn of(part: &Part<'_>, key: Option<&KeyValue>) -> Self {
        let revision = key.map_or(0, |key| key.mod_revision);
        match key.and_then(|key| decode::<Hold>(key).ok()) {
            _ if revision == part.fence.revision => Self::Unchanged,
            Some(hold) if part.marks && hold.write == part.fence.hold.write => {
                Self::Marked(revision)
            }
            _ => Self::Lost,
        }
    }
}

/// Sends one transaction until something is heard of it, or patience runs out.
async fn send(storage: &Storage, parts: &mut [Part<'_>], also: Vec<Compare>) -> Vec<Verdict> {
    let txn = frame(&transaction(parts, also, rand::random()));
    let (etcd, mut attempts, mut in_flight) = (&storage.etcd, Attempts::begin(), false);
    let ending = loop {
        let Some(time) = attempts.next().await else {
            break Ending::Silence(etcd.outage());
        };
        match etcd.try_txn(txn.clone(), time).await {
            Ok(response) => break response.into(),
            Err(error) if error.fate == Fate::Refused => {
                let keys = parts.iter().map(|part| part.fence.key.clone());
                let found = etcd.get_all_through_log(keys.collect()).await;
                in_flight |= found.is_err();
                break match found {
                    Ok(keys) => Ending::Refused(keys, error.cause),
                    Err(_) => Ending::Silence(error.cause),
                };
            }
            Err(error) => in_flight |= error.fate == Fate::Unknown,
        }
    };
    let verdicts = conclude(parts, ending, in_flight);
    if in_flight {
        for result in verdicts.iter().flatten() {
            let label = if result.is_ok() {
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
    }
    verdicts
}
