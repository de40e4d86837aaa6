//! The calls that list and change a group's members.

use axum::body::Body;
use rekey_admin::messages::{Change, Members};
use rekey_admin::{Changed, MAX_BULK_BYTES, MAX_NAMES};
use rekey_audit::List;
use rekey_engine::Changes;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::block_in_place;

use super::audit::Audit;
use super::body;
use super::call::{Answer, Call, ok};
use super::error::ApiError;
use super::name_list::NameList;
use crate::answers::{self, answer};

/// Changes this small wait for no turn, so an urgent eviction never queues behind bulk calls.
const UNQUEUED_BYTES: usize = 8 << 10;
/// Work on fewer bytes than this is not worth moving off the runtime's thread.
const QUICK_BYTES: usize = 256 << 10;

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let shared = call.shared.clone();
    let _turn = turn(&shared.lists, 1).await?;
    call.authorise().await?;
    let members = NameList(shared.operations.members(call.group()?).await?);
    block_in_place(|| ok(Members { members }))
}

pub async fn change(call: &mut Call, body: Body) -> Answer {
    let (shared, group) = (call.shared.clone(), call.group()?);
    let bound = body::bound(&body, MAX_BULK_BYTES)?;
    let share = |wanted| if bound <= UNQUEUED_BYTES { 0 } else { wanted };
    let _room = turn(&shared.bulk_bytes, share(bound)).await?;
    let bytes = body::read(body, MAX_BULK_BYTES).await?;
    let size = bytes.len();
    let (changes, evictions) = sized_work(size, || parse_changes(bytes, &mut call.audit))?;

    // The engine refuses what it cannot queue; here callers wait instead.
    let _turn = turn(&shared.names, share(changes.len())).await?;
    call.authorise().await?;
    let applied = shared.operations.change(group, changes).await?;
    call.audit.epoch = Some(applied.epoch.0);
    sized_work(size, || {
        let mut outcomes = applied.outcomes.into_iter().map(answers::outcome);
        ok(answer!(Changed {
            epoch: applied.epoch.0,
            evict: outcomes.by_ref().take(evictions).collect(),
            add: outcomes.collect(),
        }))
    })
}

/// The changes, and how many of them, from the first, are evictions.
fn parse_changes(bytes: Vec<u8>, audit: &mut Audit) -> Result<(Changes, usize), ApiError> {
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
    Ok((changes, evict.len()))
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
