//! The calls that list and change a group's members.

use axum::body::Body;
use rekey_admin::messages::{Change, Members};
use rekey_admin::{Changed, MAX_BULK_BYTES, MAX_NAMES};
use rekey_audit::List;
use rekey_engine::{Changes, MemberQuery, Names};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::block_in_place;

use super::audit::Audit;
use super::body;
use super::call::{Answer, Call, ok};
use super::error::ApiError;
use super::name_list::NameList;
use super::names;
use crate::answers;
use crate::literal::answer;

/// Changes this small wait for no turn, so an urgent eviction never queues behind bulk calls.
const UNQUEUED_BYTES: usize = 8 << 10;
/// Work on fewer bytes than this is not worth moving off the runtime's thread.
const QUICK_BYTES: usize = 256 << 10;

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let (shared, group, page) = (call.shared.clone(), call.group()?, call.query.page()?);
    let query = MemberQuery {
        first_slot: page
            .after
            .map_or(Ok(0), str::parse)
            .map_err(|_| ApiError::bad_request("after must be the `next` of an earlier page"))?,
        limit: page.limit.try_into().unwrap_or(u32::MAX),
        never_enrolled: call.query.flag("never_enrolled")?,
    };
    let _turn = turn(&shared.lists, 1).await?;
    call.authorise().await?;
    let page = shared.operations.members(group, query).await?;
    block_in_place(|| {
        ok(Members {
            members: NameList(page.names),
            next: page.next_slot.map(|slot| slot.to_string()),
        })
    })
}

pub async fn change(call: &mut Call, body: Body) -> Answer {
    let (shared, group) = (call.shared.clone(), call.group()?);
    let bound = body::bound(&body, MAX_BULK_BYTES)?;
    let share = |wanted| if bound <= UNQUEUED_BYTES { 0 } else { wanted };
    let _room = turn(&shared.bulk_bytes, share(bound)).await?;
    let bytes = body::read(body, MAX_BULK_BYTES).await?;
    let size = bytes.len();
    let (changes, added) = sized_work(size, || parse_changes(bytes, &mut call.audit))?;
    let evictions = changes.len() - added.len();

    // The engine refuses what it cannot queue; here callers wait instead.
    let _turn = turn(&shared.names, share(changes.len())).await?;
    call.authorise().await?;
    let applied = shared.operations.change(group, changes).await?;
    call.audit.epoch = Some(applied.epoch.0);
    let revoked = names::revoked_among(&shared.operations, &added).await;
    sized_work(size, || {
        let mut outcomes = applied.outcomes.into_iter().map(answers::outcome);
        ok(answer!(Changed {
            epoch: applied.epoch.0,
            evict: outcomes.by_ref().take(evictions).collect(),
            add: outcomes.collect(),
            revoked: revoked,
        }))
    })
}

/// The changes, with evictions first, and the names that they add.
fn parse_changes(bytes: Vec<u8>, audit: &mut Audit) -> Result<(Changes, Names), ApiError> {
    let Change {
        evict: NameList(evict),
        add: NameList(add),
    } = body::parse(&bytes)?;
    drop(bytes);
    if evict.len() + add.len() > MAX_NAMES {
        return Err(ApiError::bad_request(format!(
            "one call takes at most {MAX_NAMES} names"
        )));
    }
    (audit.evict, audit.add) = (List::of(evict.iter()), List::of(add.iter()));
    let mut changes = Changes::default();
    evict
        .iter()
        .try_for_each(|name| changes.evict(name))
        .map_err(ApiError::bad_request)?;
    add.iter()
        .try_for_each(|name| changes.add(name))
        .map_err(ApiError::bad_request)?;
    Ok((changes, add))
}

async fn turn(
    semaphore: &Semaphore,
    share: usize,
) -> Result<Option<SemaphorePermit<'_>>, ApiError> {
    if share == 0 {
        return Ok(None);
    }
    semaphore
        .acquire_many(share as u32)
        .await
        .map(Some)
        .map_err(ApiError::internal)
}

fn sized_work<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes < QUICK_BYTES {
        work()
    } else {
        block_in_place(work)
    }
}
