//! The shard workers. Whichever is free takes the next job, and owns its stripe until it is done.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{self, Receiver, Sender, select_biased};

use super::{Pulse, spawn};
use crate::engine::Settings;
use crate::engine::call::Event;
use crate::engine::job::{Job, Shop, Tools};

/// Every so many jobs, bulk work goes first, so that a mass of small groups cannot starve it.
const BULK_TURN: usize = 8;

#[derive(Clone)]
pub(super) struct Queues<End> {
    pub urgent: End,
    pub bulk: End,
}

type Started = (Queues<Sender<Job>>, Vec<JoinHandle<()>>);

pub(super) fn start(
    settings: &Settings,
    shop: &Arc<Shop>,
    events: &Sender<Event>,
    pulses: &[Arc<Pulse>],
) -> std::io::Result<Started> {
    let ((urgent, urgent_in), (bulk, bulk_in)) = (channel::unbounded(), channel::unbounded());
    let queues = Queues {
        urgent: urgent_in,
        bulk: bulk_in,
    };
    let cores = if settings.pin_cores {
        rekey_transport::allowed_cores().map_err(std::io::Error::other)?
    } else {
        Vec::new()
    };
    let threads = pulses.iter().enumerate().map(|(shard, pulse)| {
        let (queues, shop, events, pulse) =
            (queues.clone(), shop.clone(), events.clone(), pulse.clone());
        let core = cores.iter().cycle().nth(shard).copied();
        spawn(format!("rekeyd-shard-{shard}"), move || {
            if let Some(Err(error)) = core.map(rekey_transport::pin_to_core) {
                tracing::warn!(shard, %error, "a worker runs unpinned");
            }
            let busy = shop
                .metrics
                .shard_busy
                .with_label_values(&[shard.to_string()]);
            let mut tools = Tools::new(shop);
            for job in (0..).map_while(|turn| queues.next(turn)) {
                let (done, spent) = pulse.during(|| job.run(&mut tools));
                busy.inc_by(spent.as_secs_f64());
                let _ = events.send(Event::Done(done));
            }
        })
    });
    Ok((Queues { urgent, bulk }, threads.collect::<Result<_, _>>()?))
}

impl Queues<Receiver<Job>> {
    fn next(&self, turn: usize) -> Option<Job> {
        let (first, second) = if turn.is_multiple_of(BULK_TURN) {
            (&self.bulk, &self.urgent)
        } else {
            (&self.urgent, &self.bulk)
        };
        select_biased! {
            recv(first) -> job => job.ok(),
            recv(second) -> job => job.ok(),
        }
    }
}
