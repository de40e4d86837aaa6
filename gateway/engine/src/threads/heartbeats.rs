//! The thread that signs heartbeats. The coordinator would hold epochs up with them, and a worker
//! may be at one job for longer than members wait.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{self, Sender};

use super::sender::Order;
use super::spawn;
use crate::heartbeats::{self, DueHeartbeat};
use crate::job::SharedResources;

pub(super) fn start(
    resources: Arc<SharedResources>,
    sender: Sender<Order>,
) -> std::io::Result<(Sender<Vec<DueHeartbeat>>, JoinHandle<()>)> {
    let (batches, batches_in) = channel::unbounded::<Vec<DueHeartbeat>>();
    let thread = spawn("rekeyd-heartbeats".into(), move || {
        for batch in batches_in {
            let _ = sender.send(Order::Send(heartbeats::sign(&batch, &resources)));
        }
    })?;
    Ok((batches, thread))
}
