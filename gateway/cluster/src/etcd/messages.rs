//! The messages of etcd's v3 API that we use, with only the fields that we use. Declaring them here
//! keeps `protoc` out of the build.

use std::ops::Range;

use prost::bytes::Bytes;
use prost::{Message, Oneof};

/// From a key up to, but without, another.
pub type Span = Range<Vec<u8>>;

#[derive(Clone, Copy, Message)]
pub struct Header {
    #[prost(uint64, tag = "2")]
    pub member_id: u64,
    #[prost(int64, tag = "3")]
    pub revision: i64,
    #[prost(uint64, tag = "4")]
    pub raft_term: u64,
}

#[derive(Clone, Message)]
pub struct KeyValue {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(int64, tag = "2")]
    pub create_revision: i64,
    #[prost(int64, tag = "3")]
    pub mod_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
    #[prost(int64, tag = "6")]
    pub lease: i64,
}

#[derive(Clone, Message)]
pub struct RangeRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub limit: i64,
    /// 0 reads the latest, and then the read is linearizable.
    #[prost(int64, tag = "4")]
    pub revision: i64,
    #[prost(bool, tag = "8")]
    pub keys_only: bool,
}

#[derive(Clone, Message)]
pub struct RangeResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(message, repeated, tag = "2")]
    pub kvs: Vec<KeyValue>,
    #[prost(bool, tag = "3")]
    pub more: bool,
    /// Of all the keys in the range, whatever the limit.
    #[prost(int64, tag = "4")]
    pub count: i64,
}

#[derive(Clone, Message)]
pub(super) struct PutRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) key: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) value: Bytes,
    #[prost(int64, tag = "3")]
    pub(super) lease: i64,
    #[prost(bool, tag = "6")]
    pub(super) ignore_lease: bool,
}

#[derive(Clone, Message)]
pub(super) struct DeleteRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    range_end: Vec<u8>,
}

/// One step of a transaction.
#[derive(Clone, Message)]
pub struct Op {
    #[prost(oneof = "OpKind", tags = "1, 2, 3")]
    pub(super) kind: Option<OpKind>,
}

#[derive(Clone, Oneof)]
pub(super) enum OpKind {
    #[prost(message, tag = "1")]
    Range(RangeRequest),
    #[prost(message, tag = "2")]
    Put(PutRequest),
    #[prost(message, tag = "3")]
    Delete(DeleteRequest),
}

#[derive(Clone, Message)]
pub struct OpResponse {
    #[prost(message, optional, tag = "1")]
    pub range: Option<RangeResponse>,
}

/// A condition of a transaction. Ours all test for equality, which is the default.
#[derive(Clone, Message)]
pub struct Compare {
    /// 0 is equal, and 2 is less.
    #[prost(int32, tag = "1")]
    result: i32,
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "vec", tag = "3")]
    pub(super) key: Vec<u8>,
    #[prost(int64, optional, tag = "5")]
    pub(super) create_revision: Option<i64>,
    #[prost(int64, optional, tag = "6")]
    pub(super) mod_revision: Option<i64>,
    #[prost(bytes = "vec", tag = "64")]
    range_end: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct Txn {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Op>,
    #[prost(message, repeated, tag = "3")]
    pub failure: Vec<Op>,
}

#[derive(Clone, Message)]
pub struct TxnResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    pub responses: Vec<OpResponse>,
}

#[derive(Clone, Message)]
pub struct LeaseGrant {
    #[prost(int64, tag = "1")]
    pub ttl_seconds: i64,
}

/// The request to renew a lease, and to revoke one.
#[derive(Clone, Message)]
pub struct LeaseId {
    #[prost(int64, tag = "1")]
    pub id: i64,
}

/// The answer to a grant and to a renewal.
#[derive(Clone, Message)]
pub struct LeaseResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// 0 once the lease has ended.
    #[prost(int64, tag = "3")]
    pub ttl_seconds: i64,
}

#[derive(Clone, Message)]
pub struct WatchRequest {
    #[prost(message, required, tag = "1")]
    pub create: WatchCreate,
}

#[derive(Clone, Message)]
pub struct WatchCreate {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub start_revision: i64,
}

#[derive(Clone, Message)]
pub struct WatchResponse {
    #[prost(bool, tag = "4")]
    pub canceled: bool,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

#[derive(Clone, Message)]
pub struct Event {
    /// An enumeration in etcd: 0 for a put, 1 for a deletion.
    #[prost(bool, tag = "1")]
    pub deleted: bool,
    #[prost(message, required, tag = "2")]
    pub kv: KeyValue,
}

#[derive(Clone, Message)]
pub struct StatusResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(string, tag = "2")]
    pub version: String,
    #[prost(int64, tag = "3")]
    pub size_bytes: i64,
    /// 0 if there is none.
    #[prost(uint64, tag = "4")]
    pub leader: u64,
    #[prost(string, repeated, tag = "8")]
    pub errors: Vec<String>,
    #[prost(bool, tag = "10")]
    pub is_learner: bool,
    /// 0 before etcd 3.6.
    #[prost(int64, tag = "12")]
    pub quota_bytes: i64,
}

#[derive(Clone, Message)]
pub struct Alarms {
    /// Each is a message, which is left unread.
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub raised: Vec<Vec<u8>>,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Authenticate {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Token {
    #[prost(string, tag = "2")]
    pub token: String,
}

/// All keys that begin with `prefix`, whose last byte is ASCII.
pub fn under(prefix: Vec<u8>) -> Span {
    let mut end = prefix.clone();
    end.last_mut().into_iter().for_each(|last| *last += 1);
    prefix..end
}

/// The first key after `key`.
pub fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl RangeRequest {
    pub fn key(key: Vec<u8>) -> Self {
        Self {
            key,
            ..Self::default()
        }
    }

    pub fn span(span: Span, limit: i64) -> Self {
        Self {
            key: span.start,
            range_end: span.end,
            limit,
            ..Self::default()
        }
    }
}

impl TxnResponse {
    /// What each of its reads of one key found.
    pub fn into_keys(self) -> Vec<Option<KeyValue>> {
        let responses = self.responses.into_iter();
        responses
            .map(|response| response.range?.kvs.pop())
            .collect()
    }
}

impl Op {
    pub fn get(key: Vec<u8>) -> Self {
        Self::range(RangeRequest::key(key))
    }

    pub fn range(request: RangeRequest) -> Self {
        Self {
            kind: Some(OpKind::Range(request)),
        }
    }

    pub fn put(key: Vec<u8>, value: impl Into<Bytes>) -> Self {
        Self::put_leased(key, value, 0)
    }

    pub fn put_leased(key: Vec<u8>, value: impl Into<Bytes>, lease: i64) -> Self {
        Self {
            kind: Some(OpKind::Put(PutRequest {
                key,
                value: value.into(),
                lease,
                ignore_lease: false,
            })),
        }
    }

    /// The key must exist.
    pub fn put_keeping_lease(key: Vec<u8>, value: impl Into<Bytes>) -> Self {
        Self {
            kind: Some(OpKind::Put(PutRequest {
                key,
                value: value.into(),
                lease: 0,
                ignore_lease: true,
            })),
        }
    }

    pub fn delete(key: Vec<u8>) -> Self {
        Self::delete_span(key..Vec::new())
    }

    pub fn delete_span(span: Span) -> Self {
        Self {
            kind: Some(OpKind::Delete(DeleteRequest {
                key: span.start,
                range_end: span.end,
            })),
        }
    }
}

impl Compare {
    pub fn absent(key: Vec<u8>) -> Self {
        Self::created_at(key, 0)
    }

    pub fn empty(span: Span) -> Self {
        Self {
            range_end: span.end,
            ..Self::absent(span.start)
        }
    }

    pub fn none_created_after(span: Span, revision: i64) -> Self {
        Self {
            result: 2,
            range_end: span.end,
            ..Self::created_at(span.start, revision + 1)
        }
    }

    pub fn created_at(key: Vec<u8>, revision: i64) -> Self {
        Self {
            target: 1,
            key,
            create_revision: Some(revision),
            ..Self::default()
        }
    }

    pub fn not_written_after(key: Vec<u8>, revision: i64) -> Self {
        Self {
            result: 2,
            ..Self::written_at(key, revision + 1)
        }
    }

    /// Revision 0 stands for a key that is absent.
    pub fn written_at(key: Vec<u8>, revision: i64) -> Self {
        Self {
            target: 2,
            key,
            mod_revision: Some(revision),
            ..Self::default()
        }
    }
}
