//! The thread that sends. Groups take turns, so a small epoch never waits behind a large one.
//! All heartbeats together count as one group.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use rekey_transport::{Burst, SendSettings};
use rekey_wire::GroupId;

use super::{BusyTimer, StartError, spawn_prompt};
use crate::Totals;
use crate::call::Event;
use crate::job::SharedResources;
use crate::metrics::Stage;
use crate::transmission::Transmission;

/// The bursts of one turn. Under a rate cap there are fewer, so that a turn stays short.
const MAX_TURN_BURSTS: usize = 16;
const MAX_TURN: Duration = Duration::from_millis(1);
const BURST_BITS: u64 = 500_000;
/// How often the link is looked at while there is nothing to send.
const IDLE_CHECK: Duration = Duration::from_millis(250);
/// Heartbeats are so short that this many take no longer than one burst of an epoch.
const HEARTBEATS_IN_A_BURST: usize = crate::heartbeats::BATCH;

pub(super) enum Order {
    Send(Transmission),
    SetRate(Option<u64>),
}

type Started = (Sender<Order>, &'static str, JoinHandle<()>);

/// Also returns the name of the transport in use.
pub(super) fn start(
    settings: &SendSettings,
    resources: Arc<SharedResources>,
    events: Sender<Event>,
    timer: Arc<BusyTimer>,
) -> Result<Started, StartError> {
    let (orders, orders_in) = channel::unbounded();
    let (opened, opened_in) = channel::bounded(1);
    let settings = settings.clone();
    let thread = spawn_prompt(
        "rekeyd-sender".into(),
        move || match rekey_transport::Sender::open(&settings) {
            Ok(socket) => {
                let _ = opened.send(Ok(socket.name()));
                let turn_bursts = turn_bursts(settings.rate_bits_per_second);
                Outbox {
                    socket,
                    resources,
                    events,
                    timer,
                    turn_bursts,
                    queues: HashMap::new(),
                    turns: VecDeque::new(),
                    failing: false,
                    link_trouble: None,
                }
                .run(&orders_in);
            }
            Err(error) => drop(opened.send(Err(error))),
        },
    )?;
    Ok((
        orders,
        opened_in.recv().map_err(std::io::Error::other)??,
        thread,
    ))
}

struct Outbox {
    socket: rekey_transport::Sender,
    resources: Arc<SharedResources>,
    events: Sender<Event>,
    timer: Arc<BusyTimer>,
    turn_bursts: usize,
    queues: HashMap<GroupId, VecDeque<Outgoing>>,
    /// The groups that have a queue, next first.
    turns: VecDeque<GroupId>,
    failing: bool,
    link_trouble: Option<String>,
}

struct Outgoing {
    transmission: Transmission,
    spent: Duration,
    error: Option<String>,
    reached_no_wire: bool,
}

impl Outbox {
    fn run(mut self, orders: &Receiver<Order>) {
        let depth = self
            .resources
            .metrics
            .queue_depth
            .with_label_values(&["transmissions"]);
        let mut bursts = Vec::new();
        loop {
            depth.set(self.queues.len() as i64);
            if self.turns.is_empty() {
                match orders.recv_timeout(IDLE_CHECK) {
                    Ok(order) => self.take(order),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
            self.check_link();
            orders.try_iter().for_each(|order| self.take(order));
            if let Some(group) = self.turns.pop_front() {
                self.send_turn(group, &mut bursts);
            }
        }
    }

    fn check_link(&mut self) {
        let trouble = self.socket.check_link().err().map(|why| why.to_string());
        match &trouble {
            _ if trouble == self.link_trouble => return,
            Some(error) => tracing::error!(%error, "multicast does not leave this host; waiting"),
            None => tracing::info!("the multicast interface works again"),
        }
        let _ = self.events.send(Event::Link(trouble.clone()));
        self.link_trouble = trouble;
    }

    fn take(&mut self, order: Order) {
        match order {
            Order::Send(transmission) => {
                let queue = self.queues.entry(transmission.group).or_default();
                if queue.is_empty() {
                    self.turns.push_back(transmission.group);
                }
                queue.push_back(Outgoing {
                    transmission,
                    spent: Duration::ZERO,
                    error: None,
                    reached_no_wire: false,
                });
            }
            Order::SetRate(rate) => match self.socket.set_rate(rate) {
                Ok(()) => self.turn_bursts = turn_bursts(rate),
                Err(error) => tracing::warn!(%error, "the send rate stays as it was"),
            },
        }
    }

    fn send_turn(&mut self, group: GroupId, bursts: &mut Vec<Burst>) {
        let Some(queue) = self.queues.get_mut(&group) else {
            return;
        };
        let Some(outgoing) = queue.front_mut() else {
            return;
        };
        let most = match outgoing.transmission.epoch {
            Some(_) => self.turn_bursts,
            None => self.turn_bursts * HEARTBEATS_IN_A_BURST,
        };
        let waiting = &mut outgoing.transmission.bursts;
        bursts.extend(waiting.drain(..waiting.len().min(most)));
        let (result, spent) = self.timer.during(|| self.socket.send(bursts));
        outgoing.spent += spent;
        self.resources
            .metrics
            .sender_busy
            .inc_by(spent.as_secs_f64());
        // What cannot be sent is given up: the epoch is durable, and members catch up.
        if let Err(error) = &result {
            if !self.failing && self.link_trouble.is_none() {
                tracing::error!(%error, "multicast cannot be sent; members must catch up by unicast");
            }
            outgoing.error = Some(error.to_string());
            outgoing.transmission.give_up(bursts);
        }
        // Without a carrier it is sent all the same, for the members on this host.
        if self.link_trouble.is_some() {
            outgoing.error.clone_from(&self.link_trouble);
            outgoing.reached_no_wire = true;
        }
        self.failing = result.is_err();
        bursts
            .drain(..)
            .for_each(|burst| self.resources.recycle(burst.buffer));

        if outgoing.transmission.bursts.is_empty()
            && let Some(mut done) = queue.pop_front()
        {
            if done.reached_no_wire {
                done.transmission.totals = Totals::default();
            }
            if done.transmission.epoch.is_some() {
                self.resources.metrics.stage(Stage::Send, done.spent);
            }
            self.resources
                .metrics
                .send_errors
                .inc_by(done.error.is_some().into());
            let _ = self.events.send(Event::Sent(
                done.transmission.receipt(done.error, self.socket.name()),
            ));
        }
        if queue.is_empty() {
            self.queues.remove(&group);
        } else {
            self.turns.push_back(group);
        }
    }
}

fn turn_bursts(rate_bits_per_second: Option<u64>) -> usize {
    let bits = |rate: u64| (rate as f64 * MAX_TURN.as_secs_f64()) as u64;
    rate_bits_per_second.map_or(MAX_TURN_BURSTS, |rate| {
        ((bits(rate) / BURST_BITS) as usize).clamp(1, MAX_TURN_BURSTS)
    })
}
