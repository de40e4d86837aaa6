//! Answers about names, put together from the groups, the revocations and the credentials on record.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use rekey_admin::messages::Revoke;
use rekey_admin::{CredentialState, Member, MemberState, Membership, Revoked};
use rekey_engine::{self as engine, Names, Place};
use rekey_identity::{date, unix_ms};
use rekey_wire::MemberName;

use super::call::{Answer, Call, ok};
use super::query::unescape;
use crate::literal::answer;
use crate::operations::{OperationError, Operations};

/// Of the revoked names in one call, this many are looked up for a newer credential.
const MOST_LOOKED_UP: usize = 32;

pub async fn show(call: &mut Call, _: Body) -> Answer {
    let name = unescape(call.path.split('/').nth(3).unwrap_or_default())?;
    let (operations, name) = (call.operations(), call.member_named(&name)?);
    let page = call.query.page()?;
    let may_see_credentials = call.may_see_credentials();
    let credentials = async {
        match may_see_credentials {
            true => Ok(Some(operations.credentials().of(&name).await?)),
            false => Ok(None),
        }
    };
    // In a cluster each takes round trips to etcd.
    let (mut groups, credentials) =
        tokio::try_join!(operations.find(name.clone(), call.scope()), credentials)?;
    groups.sort_unstable_by(|a, b| a.group.cmp(&b.group));
    let next = page.cut(&mut groups, |found| found.group.as_str());
    let revoked_ms = operations.revocations().await?.until_ms(&name);
    ok(answer!(Member {
        name: name.to_string(),
        revoked: revoked_ms.and_then(date),
        credentials: credentials,
        groups: groups.iter().map(membership).collect(),
        next: next,
    }))
}

pub async fn revoke(call: &mut Call, body: Body) -> Answer {
    let Revoke { name } = call.read(body).await?;
    let (operations, name) = (call.operations(), call.member_named(&name)?);
    // A restore repeats even a revocation that the store could not take.
    call.audit.until_ms = Some(unix_ms(SystemTime::now()));
    let until_ms = operations.credentials().latest_issue_ms(&name).await;
    let until_ms = until_ms.map_err(OperationError::from)?;
    call.audit.until_ms = Some(until_ms);
    let credentials = valid_credentials(&operations, &name).await;
    let groups = operations.revoke(name, until_ms).await?.map(|found| {
        let joined = (found.iter()).filter(|found| matches!(found.place, Place::Member { .. }));
        let mut groups: Vec<_> = joined.map(|found| found.group.to_string()).collect();
        groups.sort_unstable();
        groups
    });
    ok(answer!(Revoked {
        groups: groups,
        credentials: credentials,
    }))
}

/// Those of `names` that were revoked, and are not known to have a newer credential.
pub async fn revoked_among(operations: &Operations, names: &Names) -> Vec<String> {
    if names.is_empty() {
        return Vec::new();
    }
    let revoked: Vec<_> = match operations.revocations().await {
        Ok(revocations) if revocations.count() > 0 => (names.iter())
            .filter(|name| revocations.has_name(name))
            .filter_map(|name| MemberName::new(name).ok())
            .collect(),
        _ => return Vec::new(),
    };
    let mut without = Vec::new();
    for (index, name) in revoked.iter().enumerate() {
        if index >= MOST_LOOKED_UP || valid_credentials(operations, name).await <= Some(0) {
            without.push(name.to_string());
        }
    }
    without
}

/// `None` if the records cannot be read.
async fn valid_credentials(operations: &Operations, name: &MemberName) -> Option<usize> {
    let records = operations.credentials().of(name).await.ok()?;
    let states = records.iter().map(|record| record.state);
    Some(
        states
            .filter(|&state| state == CredentialState::Valid)
            .count(),
    )
}

fn membership(found: &engine::Membership) -> Membership {
    let (state, enrolled, expires) = match found.place {
        Place::Member { enrolled, expires } => (MemberState::Member, enrolled, expires),
        Place::NotListed => (MemberState::NotListed, None, None),
        Place::NotJoined => (MemberState::NotJoined, None, None),
        Place::Barred => (MemberState::Evicted, None, None),
    };
    let date = |time: Option<Duration>| date(time?.as_millis().try_into().ok()?);
    answer!(Membership {
        group: found.group.to_string(),
        state: state,
        enrolled: date(enrolled),
        credential_expires: date(expires),
    })
}
