//! The thread that writes to the store. All writes that wait share the next commit.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{self, Sender};

use super::{Pulse, spawn};
use crate::engine::call::{Event, Ticket};
use crate::engine::job::Shop;
use crate::engine::metrics::Stage;
use crate::store::{Edit, Store, StoreError, Write};

type Started = (Sender<(Ticket, Write)>, JoinHandle<()>);

pub(super) fn start(
    mut store: Box<dyn Store>,
    shop: Arc<Shop>,
    events: Sender<Event>,
    pulse: Arc<Pulse>,
) -> std::io::Result<Started> {
    let (writes, writes_in) = channel::unbounded::<(Ticket, Write)>();
    let thread = spawn("rekeyd-store".into(), move || {
        let (metrics, mut failing) = (&shop.metrics, false);
        loop {
            metrics
                .store_size
                .set(store.size_bytes().unwrap_or(0) as i64);
            let Ok(first) = writes_in.recv() else { return };
            let (tickets, writes): (Vec<_>, Vec<_>) =
                [first].into_iter().chain(writes_in.try_iter()).unzip();
            let values = writes.iter().flat_map(|write| &write.edits);
            metrics.store_written.inc_by(
                values
                    .map(|edit| {
                        if let Edit::Put(_, value) = edit {
                            value.len() as u64
                        } else {
                            0
                        }
                    })
                    .sum(),
            );

            let (mut results, spent) = pulse.during(|| store.commit(writes));
            metrics.stage(Stage::Commit, spent);
            metrics.store_busy.inc_by(spent.as_secs_f64());
            results.resize(
                tickets.len(),
                Err(StoreError::Unavailable("the store gave no result".into())),
            );

            let mut errors = results
                .iter()
                .filter_map(|result| result.as_ref().err())
                .filter(|&error| *error != StoreError::NotOwner);
            metrics.store_errors.inc_by(errors.clone().count() as u64);
            let error = errors.next();
            match (error, std::mem::replace(&mut failing, error.is_some())) {
                (Some(error), false) => {
                    tracing::error!(%error, "changes are refused until the store works again")
                }
                (None, true) => tracing::info!("the store works again"),
                _ => {}
            }
            for (ticket, result) in tickets.into_iter().zip(results) {
                let _ = events.send(Event::Committed(ticket, result));
            }
        }
    })?;
    Ok((writes, thread))
}
