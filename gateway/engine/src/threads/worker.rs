//! The shard workers. Whichever is free takes the next job, and owns its stripe until it is done.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender, select_biased};

use super::{BusyTimer, shorten_time_slice, spawn};
use crate::Settings;
use crate::call::Event;
use crate::job::{Job, SharedResources, WorkerBuffers};

/// Every so many jobs, bulk work goes first, so that a mass of small groups cannot starve it.
const BULK_TURN: usize = 8;
/// A worker that yields may lose the rest of its slice to other processes, so that is about one stripe's time.
const TIME_SLICE: Duration = Duration::from_micros(600);

#[derive(Clone)]
pub(super) struct Queues<End> {
    urgent: End,
    bulk: End,
}

/// A job, and more for the worker that takes it to put in the queue.
pub(super) struct Work {
    job: Job,
    more: Option<(Vec<Job>, Sender<Work>)>,
}

type Started = (Queues<Sender<Work>>, Vec<JoinHandle<()>>);

pub(super) fn start(
    settings: &Settings,
    resources: &Arc<SharedResources>,
    events: &Sender<Event>,
    timers: &[Arc<BusyTimer>],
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
    let threads = timers.iter().enumerate().map(|(shard, timer)| {
        let (queues, resources, events, timer) = (
            queues.clone(),
            resources.clone(),
            events.clone(),
            timer.clone(),
        );
        let core = cores.iter().cycle().nth(shard).copied();
        spawn(format!("rekeyd-shard-{shard}"), move || {
            if let Some(Err(error)) = core.map(rekey_transport::pin_to_core) {
                tracing::warn!(shard, %error, "a worker runs unpinned");
            }
            shorten_time_slice(TIME_SLICE);
            let busy = resources
                .metrics
                .shard_busy
                .with_label_values(&[shard.to_string()]);
            let mut buffers = WorkerBuffers::new(resources);
            // A stripe is of no use until its epoch's last one is built. So while there are more of
            // them it is kept here, which spares waking the coordinator on a core that is busy.
            let (mut finished, mut building) = (Vec::new(), None);
            for turn in 0.. {
                let ready = queues.ready(turn);
                if building.is_none() || ready.as_ref().and_then(Job::stripe_of) != building {
                    finished
                        .drain(..)
                        .for_each(|done| drop(events.send(Event::Done(done))));
                }
                let Some(job) = ready.or_else(|| queues.wait()) else {
                    return;
                };
                building = job.stripe_of();
                let (done, spent) = timer.during(|| job.run(&mut buffers));
                busy.inc_by(spent.as_secs_f64());
                finished.push(done);
                // The sender and the store share the workers' cores. If Linux did not let them run
                // as they woke, they would wait for its next tick, which can be 4 ms away.
                if building.is_some() {
                    std::thread::yield_now();
                }
            }
        })
    });
    Ok((Queues { urgent, bulk }, threads.collect::<Result<_, _>>()?))
}

impl Queues<Sender<Work>> {
    pub fn submit_urgent(&self, job: Job) {
        let _ = self.urgent.send(Work { job, more: None });
    }

    /// They go to one worker, which passes them on. Were this thread to wake all the workers while
    /// it still holds a core, two of them would often end up sharing another.
    pub fn submit_bulk(&self, mut bulk: Vec<Job>) {
        if let Some(job) = bulk.pop() {
            let more = Some((bulk, self.bulk.clone()));
            let _ = self.bulk.send(Work { job, more });
        }
    }

    pub fn depth(&self) -> usize {
        self.urgent.len() + self.bulk.len()
    }
}

impl Work {
    fn take(self) -> Job {
        if let Some((jobs, queue)) = self.more {
            jobs.into_iter()
                .for_each(|job| drop(queue.send(Self { job, more: None })));
        }
        self.job
    }
}

impl Queues<Receiver<Work>> {
    fn ready(&self, turn: usize) -> Option<Job> {
        let (first, second) = if turn.is_multiple_of(BULK_TURN) {
            (&self.bulk, &self.urgent)
        } else {
            (&self.urgent, &self.bulk)
        };
        first
            .try_recv()
            .or_else(|_| second.try_recv())
            .ok()
            .map(Work::take)
    }

    /// `None` once the engine has stopped.
    fn wait(&self) -> Option<Job> {
        select_biased! {
            recv(self.urgent) -> work => work.ok().map(Work::take),
            recv(self.bulk) -> work => work.ok().map(Work::take),
        }
    }
}
