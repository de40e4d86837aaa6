//! The threads around the coordinator, and the queues between them.
//!
//! Only the queue of calls needs a size. A group has a fixed number of jobs, writes and
//! transmissions under way, which bounds the others.

mod committer;
mod heartbeats;
mod sender;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender, select_biased};
use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_store::{Store, Write};
use rekey_wire::Signer;

use crate::call::{Call, Event, Output, Ticket};
use crate::clock::{Clock, wall_time};
use crate::coordinator::Coordinator;
use crate::heartbeats::DueHeartbeat;
use crate::job::SharedResources;
use crate::metrics::Metrics;
use crate::pending::Answer;
use crate::state::Replay;
use crate::{BadSetting, Engine, Settings, Status};

const MAX_QUEUED_CALLS: usize = 32_768;
/// A commit that takes this long counts as a failing store until it ends.
const HUNG_WRITE: Duration = Duration::from_secs(10);
/// Timers stand still during a suspension, so the clock is read at least this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Why an engine did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error(transparent)]
    Setting(#[from] BadSetting),
    #[error(transparent)]
    Transport(#[from] rekey_transport::Error),
    #[error("cannot register the engine's metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// An engine's threads. Dropping this stops them too.
pub struct Running {
    engine: Engine,
    stop: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

/// Starts an engine with no groups; [`Engine::load`] brings in those of a store.
pub fn start(
    settings: Settings,
    signer: Arc<Signer>,
    store: Box<dyn Store>,
    registry: &Registry,
) -> Result<Running, StartError> {
    start_with_entropy(settings, signer, store, registry, Box::new(Secret::random))
}

pub(super) fn start_with_entropy(
    settings: Settings,
    signer: Arc<Signer>,
    store: Box<dyn Store>,
    registry: &Registry,
    entropy: Box<dyn FnMut() -> Secret + Send>,
) -> Result<Running, StartError> {
    settings.check()?;
    let (geometry, clock) = (settings.geometry()?, Clock::start());
    let resources = Arc::new(SharedResources::new(
        &settings,
        signer,
        Metrics::register(registry)?,
    )?);
    let (events, events_in) = channel::unbounded();
    let timers: Vec<_> = (0..=settings.shards)
        .map(|_| Arc::new(BusyTimer::new(clock)))
        .collect();

    let (transmissions, transport, sender) = sender::start(
        &settings.send,
        resources.clone(),
        events.clone(),
        timers[0].clone(),
    )?;
    let store_timer = Arc::new(BusyTimer::new(clock));
    let (writes, committer) = committer::start(
        store,
        resources.clone(),
        events.clone(),
        store_timer.clone(),
    )?;
    let (jobs, mut threads) = worker::start(&settings, &resources, &events, &timers[1..])?;
    let (heartbeats, signing) = heartbeats::start(resources.clone(), transmissions.clone())?;
    threads.extend([sender, committer, signing]);

    let status = Status {
        shards: settings.shards,
        kernel: settings.kernel.name(),
        transport,
        ..Status::default()
    };
    let coordinator = Coordinator::new(resources.clone(), geometry, settings.pace, status, entropy);
    let (calls, calls_in) = channel::bounded(MAX_QUEUED_CALLS);
    let (stop, stop_in) = channel::bounded(1);
    let driver = Driver {
        coordinator,
        clock,
        resources,
        timers,
        store_timer,
        calls: calls_in,
        events: events_in,
        stop: stop_in,
        jobs,
        writes,
        transmissions,
        heartbeats,
    };
    threads.push(spawn_prompt("rekeyd-epochs".into(), || driver.run())?);
    Ok(Running {
        engine: Engine {
            calls,
            clock,
            replay: Replay {
                stripes: geometry.stripes(),
                threads: settings.shards,
                kernel: settings.kernel,
            },
        },
        stop,
        threads,
    })
}

impl Running {
    pub fn engine(&self) -> Engine {
        self.engine.clone()
    }

    /// Commits and sends the changes that have been taken in, then ends the threads. It blocks.
    pub fn stop(self) {}
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }
}

struct Driver {
    coordinator: Coordinator,
    clock: Clock,
    resources: Arc<SharedResources>,
    timers: Vec<Arc<BusyTimer>>,
    /// Apart from the others, which feed the watchdog: a restart does not cure a disk that hangs.
    store_timer: Arc<BusyTimer>,
    calls: Receiver<Call>,
    events: Receiver<Event>,
    stop: Receiver<()>,
    jobs: worker::Queues<Sender<worker::Work>>,
    writes: Sender<(Ticket, Write)>,
    transmissions: Sender<sender::Order>,
    heartbeats: Sender<Vec<DueHeartbeat>>,
}

impl Driver {
    fn run(mut self) {
        while !self.coordinator.has_stopped() {
            let wake = self.coordinator.next_wake();
            let timeout = wake.map_or(LONGEST_SLEEP, |wake| {
                wake.saturating_sub(self.clock.now()).min(LONGEST_SLEEP)
            });
            select_biased! {
                recv(self.events) -> event => event.into_iter().for_each(|event| self.coordinator.on_event(event, self.clock.now())),
                recv(self.stop) -> _ => {
                    self.take_calls(MAX_QUEUED_CALLS);
                    self.coordinator.stop(self.clock.now());
                    self.stop = channel::never();
                }
                recv(self.calls) -> call => call.into_iter().for_each(|call| self.on_call(call)),
                default(timeout) => {}
            }
            // So that a stream of events cannot keep calls waiting.
            self.take_calls(16);
            let now = self.clock.now();
            self.coordinator.compare_clocks(now, wall_time());
            self.coordinator.on_time(now);
            self.dispatch();
        }
        // A call in the queue would otherwise wait for as long as any handle lives.
        self.take_calls(MAX_QUEUED_CALLS);
    }

    fn take_calls(&mut self, most: usize) {
        for _ in 0..most {
            let Ok(call) = self.calls.try_recv() else {
                return;
            };
            self.on_call(call);
        }
    }

    fn on_call(&mut self, call: Call) {
        let call = match call {
            Call::Status(answer) => {
                self.record_depths();
                let stalled = self
                    .timers
                    .iter()
                    .map(|timer| timer.busy_for())
                    .max()
                    .unwrap_or_default();
                let writing = self.store_timer.busy_for();
                let hung = (writing >= HUNG_WRITE)
                    .then(|| format!("a write has not ended after {} s", writing.as_secs()));
                Call::Status(Answer::new(move |status: Result<Status, _>| {
                    answer.give(status.map(|status| Status {
                        stalled,
                        store_error: status.store_error.or(hung),
                        ..status
                    }))
                }))
            }
            call => call,
        };
        self.coordinator.on_call(call, self.clock.now());
    }

    /// The receivers outlive this thread, so no send fails.
    fn dispatch(&mut self) {
        let mut bulk = Vec::new();
        for output in self.coordinator.take_outputs() {
            match output {
                Output::Job(job) if job.is_bulk() => bulk.push(job),
                Output::Job(job) => self.jobs.submit_urgent(job),
                Output::Commit(ticket, write) => drop(self.writes.send((ticket, write))),
                Output::Send(transmission) => {
                    drop(self.transmissions.send(sender::Order::Send(transmission)))
                }
                Output::Heartbeats(batch) => drop(self.heartbeats.send(batch)),
                Output::SetRate(rate) => {
                    drop(self.transmissions.send(sender::Order::SetRate(rate)))
                }
            }
        }
        self.jobs.submit_bulk(bulk);
    }

    /// A scrape asks for the status first, so these are fresh when they are read.
    fn record_depths(&self) {
        for (queue, depth) in [
            ("calls", self.calls.len()),
            ("jobs", self.jobs.depth()),
            ("writes", self.writes.len()),
        ] {
            self.resources
                .metrics
                .queue_depth
                .with_label_values(&[queue])
                .set(depth as i64);
        }
    }
}

/// Tells how long a thread has been at one piece of work.
struct BusyTimer {
    clock: Clock,
    /// 0 while it waits.
    since_ms: AtomicU64,
}

impl BusyTimer {
    fn new(clock: Clock) -> Self {
        Self {
            clock,
            since_ms: AtomicU64::new(0),
        }
    }

    /// Returns the work's result and the time it took.
    fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Duration) {
        let started = self.clock.now();
        self.since_ms
            .store(started.as_millis() as u64, Ordering::Relaxed);
        let result = work();
        self.since_ms.store(0, Ordering::Relaxed);
        (result, self.clock.now() - started)
    }

    fn busy_for(&self) -> Duration {
        match self.since_ms.load(Ordering::Relaxed) {
            0 => Duration::ZERO,
            since_ms => self
                .clock
                .now()
                .saturating_sub(Duration::from_millis(since_ms)),
        }
    }
}

/// For the threads that every epoch passes through. They share their cores with the workers, and
/// each wait for one would add to the time of a lone eviction.
fn spawn_prompt(
    name: String,
    work: impl FnOnce() + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    spawn(name, || {
        shorten_time_slice(Duration::from_micros(300));
        work();
    })
}

fn shorten_time_slice(slice: Duration) {
    if let Err(error) = rekey_transport::shorten_time_slice(slice) {
        tracing::debug!(%error, "a thread keeps the usual time slice");
    }
}

/// A thread that panics takes a group's state with it. The store has all that was acknowledged,
/// so ending the process and starting again is the safe way on.
fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name).spawn(|| {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    })
}
