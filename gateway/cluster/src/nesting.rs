//! Keeps a new cluster's prefix from lying inside another's or around it, where removing one
//! cluster by its prefix would remove both.

use crate::error::SetupError;
use crate::etcd::EtcdError;
use crate::etcd::messages::{RangeRequest, Span, after, under};
use crate::record::Record;
use crate::storage::Storage;
use crate::storage::layout::{Area, Layout};

const KEYS_PER_PAGE: i64 = 4096;

/// `earlier` is the cluster that this gateway has been in. It counts even if etcd does not show it.
pub async fn check(storage: &Storage, earlier: Option<&Record>) -> Result<(), SetupError> {
    let ours = &storage.layout.prefix;
    let nests =
        |other: &String| other != ours && (other.starts_with(ours) || ours.starts_with(other));
    let other = match earlier.map(|earlier| earlier.prefix.clone()).filter(nests) {
        None => match around(storage).await? {
            None => inside(storage).await?,
            other => other,
        },
        other => other,
    };
    other.map_or(Ok(()), |other| {
        let cause = format!(
            "{ours:?} and the cluster under {other:?} would lie one inside the other, so removing one could erase both; choose a prefix beside it, such as \"/rekeyd-2/\" beside \"/rekeyd/\""
        );
        Err(SetupError::wrong("cluster.prefix", cause))
    })
}

/// The prefix of a cluster that ours lies in, as far as this gateway may read.
async fn around(storage: &Storage) -> Result<Option<String>, EtcdError> {
    let ours = &storage.layout.prefix;
    for (slash, _) in ours[..ours.len() - 1].match_indices('/') {
        let outer = Layout {
            prefix: ours[..=slash].to_owned(),
        };
        match storage
            .etcd
            .range(&RangeRequest::span(outer.control(), 1))
            .await
        {
            Ok(found)
                if found
                    .kvs
                    .iter()
                    .any(|entry| outer.parse(&entry.key).is_some()) =>
            {
                return Ok(Some(outer.prefix));
            }
            Err(error) if !error.is_denial() => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}

/// The prefix of a cluster that lies in ours.
async fn inside(storage: &Storage) -> Result<Option<String>, EtcdError> {
    let layout = &storage.layout;
    let whole = under(layout.prefix.clone().into());
    // In the order of their keys. No prefix can lie in one of them.
    let own = [
        layout.area(Area::Chunks),
        layout.control(),
        layout.area(Area::Rows),
        layout.area(Area::Staged),
    ];
    let starts = [whole.start]
        .into_iter()
        .chain(own.clone().map(|area| area.end));
    let ends = own.map(|area| area.start).into_iter().chain([whole.end]);
    for (start, end) in starts.zip(ends) {
        if let Some(prefix) = first_cluster(storage, start..end).await? {
            return Ok(Some(prefix));
        }
    }
    Ok(None)
}

async fn first_cluster(storage: &Storage, span: Span) -> Result<Option<String>, EtcdError> {
    let mut request = RangeRequest {
        keys_only: true,
        ..RangeRequest::span(span, KEYS_PER_PAGE)
    };
    loop {
        let page = storage.etcd.range(&request).await?;
        let prefix = page.kvs.iter().find_map(|entry| {
            let (prefix, _) = str::from_utf8(&entry.key).ok()?.split_once("/control/")?;
            let inner = Layout {
                prefix: format!("{prefix}/"),
            };
            inner.parse(&entry.key).map(|_| inner.prefix)
        });
        match page.kvs.last().filter(|_| page.more && prefix.is_none()) {
            Some(last) => request.key = after(&last.key),
            None => return Ok(prefix),
        }
    }
}
