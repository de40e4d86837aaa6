//! The record of issued credentials and open invitations. It lives in the store, and takes no memory.

mod change;
mod record;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rekey_store::{GATEWAY, Key, SharedStore, Source, StoreError};
use rekey_wire::exchange::Denial;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;

pub use self::change::Change;
use self::change::{Draft, get};
use self::record::{CREDENTIAL, INVITATION, SALT, Salt, all_from};
pub use self::record::{Record, Role};

/// Changes that wait to be written. Callers with more wait their turn.
const MAX_WAITING: usize = 2048;
const PRUNED_AT_ONCE: usize = 10_000;

type Outcome = Result<Result<(), Denial>, StoreError>;

#[derive(Clone)]
pub struct Records {
    store: Arc<dyn SharedStore>,
    changes: mpsc::Sender<(Change, oneshot::Sender<Outcome>)>,
}

/// Reads records as of one moment. Its methods block.
pub struct Reader {
    source: Box<dyn Source>,
    /// There is none before the first record.
    salt: Option<Salt>,
}

impl Records {
    /// All changes that wait share the next write, so a fleet that renews costs the store few syncs.
    pub fn start(store: Arc<dyn SharedStore>, runtime: &Handle) -> Self {
        let (changes, mut waiting) = mpsc::channel::<(_, oneshot::Sender<_>)>(MAX_WAITING);
        let records = Self {
            store: store.clone(),
            changes,
        };
        runtime.spawn(async move {
            // One key is for the salt.
            let (most, mut taken) = ((store.max_keys() - 1) / Change::MAX_KEYS, Vec::new());
            while waiting.recv_many(&mut taken, most).await > 0 {
                let wanted = taken.drain(..).filter(|(_, reply)| !reply.is_closed());
                let (changes, replies): (Vec<_>, Vec<_>) = wanted.unzip();
                let store = store.clone();
                let outcomes = blocking(move || write(&*store, &changes)).await;
                for (place, reply) in replies.into_iter().enumerate() {
                    let outcome = outcomes.as_ref().map(|outcomes| outcomes[place]);
                    let _ = reply.send(outcome.map_err(Clone::clone));
                }
            }
        });
        records
    }

    /// Answers once all are durable, or with the first that is refused.
    pub async fn change(&self, changes: impl IntoIterator<Item = Change>) -> Outcome {
        let mut replies = Vec::new();
        for change in changes {
            let (reply, replied) = oneshot::channel();
            self.changes.send((change, reply)).await.map_err(stopping)?;
            replies.push(replied);
        }
        for replied in replies {
            if let Err(denial) = replied.await.map_err(stopping)?? {
                return Ok(Err(denial));
            }
        }
        Ok(Ok(()))
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let store = self.store.clone();
        blocking(move || {
            let source = store.source()?;
            let salt = get(&*source, SALT)?.as_deref().map(Salt::new);
            read(&Reader { source, salt })
        })
        .await
    }

    /// Removes what expired before a time. That can no longer be renewed or accepted.
    pub async fn prune(&self, before_ms: u64) -> Result<(), StoreError> {
        let mut next = Some(Key::MIN);
        while let Some(first) = next {
            let page = self.read(move |reader| {
                let (mut old, mut seen) = (Vec::new(), 0);
                let next = reader.walk(first, |key, record| {
                    old.extend((record.expires_ms < before_ms).then_some(Change::Remove(key)));
                    seen += 1;
                    seen < PRUNED_AT_ONCE
                })?;
                Ok((old, next))
            });
            let old;
            (old, next) = page.await?;
            let _ = self.change(old).await?;
        }
        Ok(())
    }
}

impl Reader {
    /// Oldest first.
    pub fn of(&self, name: &str) -> Result<Vec<Record>, StoreError> {
        let mut found = Vec::new();
        let Some(salt) = &self.salt else {
            return Ok(found);
        };
        for kind in [CREDENTIAL, INVITATION] {
            self.source
                .scan(GATEWAY, salt.keys(kind, name), &mut |_, value| {
                    found.push(Record::decode(value)?);
                    Ok(())
                })?;
        }
        found.retain(|record| record.name == name);
        found.sort_by_key(|record| record.issued_ms);
        Ok(found)
    }

    /// Visits records from `first` on while `visit` wants more. Returns the key of the next, if any.
    pub fn walk(
        &self,
        first: Key,
        mut visit: impl FnMut(Key, Record) -> bool,
    ) -> Result<Option<Key>, StoreError> {
        let (mut wants_more, mut next) = (true, None);
        for kind in [CREDENTIAL, INVITATION] {
            let scanned = self
                .source
                .scan(GATEWAY, all_from(kind, first), &mut |key, value| {
                    if !wants_more {
                        next = Some(key);
                        // Only an error ends a scan.
                        return Err(StoreError::NotOwner);
                    }
                    wants_more = visit(key, Record::decode(value)?);
                    Ok(())
                });
            if next.is_some() {
                break;
            }
            scanned?;
        }
        Ok(next)
    }
}

fn write(
    store: &dyn SharedStore,
    changes: &[Change],
) -> Result<Vec<Result<(), Denial>>, StoreError> {
    let mut outcomes = Vec::new();
    store.update(&mut |source| {
        let mut draft = Draft::new(source)?;
        let applied = changes.iter().map(|change| draft.apply(change));
        outcomes = applied.collect::<Result<_, _>>()?;
        Ok(draft.finish())
    })?;
    Ok(outcomes)
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(work).await.map_err(stopping)?
}

fn stopping<E>(_: E) -> StoreError {
    StoreError::Unavailable("the gateway is stopping".into())
}
