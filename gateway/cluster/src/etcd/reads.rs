//! Reads that never go back behind what this gateway has already seen.
//!
//! After a pause, a member of etcd has been known to answer a linearizable read from old state. Such
//! an answer shows by its revision, and the read is then made again through etcd's log. What comes
//! back that way is etcd's true state, so if it is older still, etcd has been rolled back.

use std::slice;
use std::sync::atomic::Ordering;
use std::time::Duration;

use prost::bytes::Bytes;

use super::messages::{KeyValue, Op, RangeRequest, RangeResponse, Span, Txn, TxnResponse, after};
use super::{Etcd, EtcdError, Fate, frame};

const KEYS_PER_PAGE: i64 = 8192;

impl Etcd {
    /// Later reads are as of this revision at least.
    pub fn saw(&self, revision: i64) {
        self.0.seen.fetch_max(revision, Ordering::Relaxed);
    }

    pub async fn range(&self, request: &RangeRequest) -> Result<RangeResponse, EtcdError> {
        let seen = self.0.seen.load(Ordering::Relaxed);
        let response: RangeResponse = self.persist("KV/Range", frame(request)).await?;
        if request.revision == 0 && response.header.revision < seen {
            return unwrapped(self.through_log(slice::from_ref(request)).await?);
        }
        self.saw(response.header.revision);
        Ok(response)
    }

    pub async fn get(&self, key: Vec<u8>) -> Result<Option<KeyValue>, EtcdError> {
        Ok(self.range(&RangeRequest::key(key)).await?.kvs.pop())
    }

    /// For a read that must follow a write whose revision this gateway has not been told. It costs
    /// as much as a write. Later reads are no older.
    pub async fn get_through_log(&self, key: Vec<u8>) -> Result<Option<KeyValue>, EtcdError> {
        Ok(self.get_all_through_log(vec![key]).await?.pop().flatten())
    }

    /// [`Self::get_through_log`] of several keys, as of one moment.
    pub async fn get_all_through_log(
        &self,
        keys: Vec<Vec<u8>>,
    ) -> Result<Vec<Option<KeyValue>>, EtcdError> {
        let requests: Vec<_> = keys.into_iter().map(RangeRequest::key).collect();
        Ok(self.through_log(&requests).await?.into_keys())
    }

    /// One attempt at [`Self::get`].
    pub async fn try_get(&self, key: Vec<u8>, time: Duration) -> Result<RangeResponse, EtcdError> {
        let (request, seen) = (RangeRequest::key(key), self.0.seen.load(Ordering::Relaxed));
        let response: RangeResponse = self.attempt("KV/Range", frame(&request), time).await?;
        if response.header.revision < seen {
            return unwrapped(self.try_txn(logged(&[request]), time).await?);
        }
        self.saw(response.header.revision);
        Ok(response)
    }

    /// All of a span as of one revision, and that revision.
    pub async fn list(&self, span: Span) -> Result<(Vec<KeyValue>, i64), EtcdError> {
        let (mut request, mut all) = (RangeRequest::span(span, KEYS_PER_PAGE), Vec::new());
        loop {
            let page = self.range(&request).await?;
            if request.revision == 0 {
                request.revision = page.header.revision;
            }
            all.extend(page.kvs);
            match all.last().filter(|_| page.more) {
                Some(last) => request.key = after(&last.key),
                None => return Ok((all, request.revision)),
            }
        }
    }

    async fn through_log(&self, requests: &[RangeRequest]) -> Result<TxnResponse, EtcdError> {
        let response: TxnResponse = self.persist("KV/Txn", logged(requests)).await?;
        self.saw(response.header.revision);
        Ok(response)
    }
}

/// etcd logs any transaction with a write in either branch. This one has no condition, so its
/// write is never made. A deletion is the one write that a full etcd still takes.
fn logged(requests: &[RangeRequest]) -> Bytes {
    let never = |request: &RangeRequest| Op::delete(after(&request.key));
    frame(&Txn {
        compare: Vec::new(),
        success: requests.iter().cloned().map(Op::range).collect(),
        failure: requests.first().map(never).into_iter().collect(),
    })
}

fn unwrapped(mut response: TxnResponse) -> Result<RangeResponse, EtcdError> {
    let range = response.responses.pop().and_then(|response| response.range);
    let range = range.ok_or_else(|| EtcdError::new(Fate::Unknown, "it gave no answer"))?;
    Ok(RangeResponse {
        header: response.header,
        ..range
    })
}
