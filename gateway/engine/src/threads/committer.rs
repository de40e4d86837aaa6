//! The thread that writes to the store. All writes that wait share the next commit.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{self, Receiver, Sender};
use rekey_store::{Edit, Store, StoreError, Write};

use super::{BusyTimer, spawn_prompt};
use crate::call::{Event, Ticket};
use crate::job::SharedResources;
use crate::metrics::Stage;

/// A write of this size takes longer than a sync, so other groups' writes are committed before it.
const LARGE_BYTES: usize = 1 << 20;

type Order = (Ticket, Write);
type Started = (Sender<Order>, JoinHandle<()>);

struct Committer {
    store: Box<dyn Store>,
    resources: Arc<SharedResources>,
    events: Sender<Event>,
    timer: Arc<BusyTimer>,
    failing: bool,
}

pub(super) fn start(
    store: Box<dyn Store>,
    resources: Arc<SharedResources>,
    events: Sender<Event>,
    timer: Arc<BusyTimer>,
) -> std::io::Result<Started> {
    let (orders, orders_in) = channel::unbounded();
    let committer = Committer {
        store,
        resources,
        events,
        timer,
        failing: false,
    };
    let thread = spawn_prompt("rekeyd-store".into(), move || committer.run(&orders_in))?;
    Ok((orders, thread))
}

impl Committer {
    fn run(mut self, orders: &Receiver<Order>) {
        loop {
            let size = self.store.size_bytes().unwrap_or(0);
            self.resources.metrics.store_size.set(size as i64);
            let Ok(first) = orders.recv() else { return };
            let waiting = [first].into_iter().chain(orders.try_iter());
            for orders in small_before_large(waiting) {
                if !orders.is_empty() {
                    self.commit(orders);
                }
            }
        }
    }

    fn commit(&mut self, orders: Vec<Order>) {
        let metrics = &self.resources.metrics;
        let (tickets, writes): (Vec<_>, Vec<_>) = orders.into_iter().unzip();
        metrics
            .store_written
            .inc_by(writes.iter().map(size).sum::<usize>() as u64);

        let (mut results, spent) = self.timer.during(|| self.store.commit(writes));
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
        match (error, std::mem::replace(&mut self.failing, error.is_some())) {
            (Some(error), false) => {
                tracing::error!(%error, "changes are refused until the store works again")
            }
            (None, true) => tracing::info!("the store works again"),
            _ => {}
        }
        for (ticket, result) in tickets.into_iter().zip(results) {
            let _ = self.events.send(Event::Committed(ticket, result));
        }
    }
}

/// Two commits, either of which may be empty. All of one scope's writes stay together, in order.
fn small_before_large(orders: impl Iterator<Item = Order>) -> [Vec<Order>; 2] {
    let orders: Vec<_> = orders.collect();
    let writes = orders.iter().map(|(_, write)| write);
    let large: HashSet<_> = writes
        .filter(|write| size(write) >= LARGE_BYTES)
        .map(|write| write.scope)
        .collect();
    let (later, first) = orders
        .into_iter()
        .partition(|(_, write)| large.contains(&write.scope));
    [first, later]
}

fn size(write: &Write) -> usize {
    let bytes = |edit: &Edit| match edit {
        Edit::Put(_, value) => value.len(),
        Edit::Delete(_) => 0,
    };
    write.edits.iter().map(bytes).sum()
}

#[cfg(test)]
mod tests {
    use rekey_store::Key;
    use rekey_wire::GroupId;

    use super::*;

    #[test]
    fn other_groups_go_before_a_large_write_and_its_own_keep_their_order() {
        let order = |(scope, bytes)| {
            let (scope, edits) = (
                GroupId(scope),
                vec![Edit::Put(Key::MIN, vec![0; bytes].into())],
            );
            (Ticket::Epochs(scope), Write { scope, edits })
        };
        let orders = [(1, 10), (1, LARGE_BYTES), (2, 20), (1, 30), (3, 40)].map(order);
        let sizes = small_before_large(orders.into_iter()).map(|orders| {
            orders
                .iter()
                .map(|(_, write)| size(write))
                .collect::<Vec<_>>()
        });
        assert_eq!(sizes, [vec![20, 40], vec![10, LARGE_BYTES, 30]]);
    }
}
