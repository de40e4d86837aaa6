//! One run of the gateway, from a start to a crash. What its threads would do at once is done
//! here one step at a time, in the order that the seed picks.

use std::collections::VecDeque;
use std::net::SocketAddr;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::Secret;
use rekey_store::{Edit, StoreError, Write};

use super::operator::Heard;
use super::world::World;
use super::{Checked, Flaw, Rule};
use crate::Status;
use crate::call::{Call, Event, Output, Ticket};
use crate::coordinator::Coordinator;
use crate::job::{Job, WorkerBuffers};
use crate::pending::Answer;
use crate::state::{MANIFEST, Replay, Revocation, all_groups};
use crate::transmission::Transmission;

pub struct Gateway {
    pub coordinator: Coordinator,
    buffers: WorkerBuffers,
    jobs: Vec<Job>,
    writes: Vec<(Ticket, Write)>,
    /// The store is done with these, and the coordinator has not heard.
    committed: VecDeque<Event>,
    outbox: VecDeque<Transmission>,
    /// The tickets of snapshots that have pieces on the disk and no manifest yet.
    open_snapshots: Vec<Ticket>,
}

impl Gateway {
    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
            && self.writes.is_empty()
            && self.committed.is_empty()
            && self.outbox.is_empty()
    }

    pub fn is_within_snapshot(&self) -> bool {
        !self.open_snapshots.is_empty()
    }
}

impl World {
    /// Starts a gateway on what the disk holds, as `Engine::load` does.
    pub fn start_gateway(&mut self) -> Checked {
        let (mut random, stuck) = (
            StdRng::from_rng(&mut self.random),
            self.has(Flaw::StuckRandomness),
        );
        let entropy =
            Box::new(move || Secret::from_bytes(if stuck { [7; 32] } else { random.random() }));
        // A group does not depend on the number of stripes that it was written with.
        let stripes = 1 << self.random.random_range(1..3);
        let geometry = self.geometry(stripes);
        let resources = &self.resources;
        self.gateway = Some(Gateway {
            coordinator: Coordinator::new(
                resources.clone(),
                geometry,
                self.pace,
                Status::default(),
                entropy,
            ),
            buffers: WorkerBuffers::new(resources.clone()),
            jobs: Vec::new(),
            writes: Vec::new(),
            committed: VecDeque::new(),
            outbox: VecDeque::new(),
            open_snapshots: Vec::new(),
        });

        let unreadable = |error: StoreError| Rule::Durability.broken(error);
        let revocations = Revocation::read_after(&self.disk, 0).map_err(unreadable)?;
        let how = Replay {
            stripes: geometry.stripes(),
            ..Replay::OFFLINE
        };
        let groups = all_groups(&self.disk, how).map_err(unreadable)?;
        let groups = groups
            .map(|replica| replica?.open())
            .collect::<Result<Vec<_>, _>>()
            .map_err(unreadable)?;
        let stored = |id| groups.iter().any(|group| group.definition.id == id);
        Rule::Promises.check(self.promises.existing.iter().all(|&id| stored(id)), || {
            "a group is lost".into()
        })?;
        Rule::Promises.check(!self.promises.deleted.iter().any(|&id| stored(id)), || {
            "a deleted group is back".into()
        })?;

        self.call(Call::Learn(revocations, Answer::ignored()))?;
        for group in groups {
            let (stored, shown) = (
                group.roster.listing().epoch,
                self.histories[&group.definition.id].latest(),
            );
            Rule::Durability.check(stored >= shown, || {
                format!("epoch {shown} left, and a start found {stored}")
            })?;
            self.check_records(&group)?;
            self.call(Call::Adopt(Ok(Box::new(group)), self.answer(Heard::Shown)))?;
        }
        Ok(())
    }

    /// A gateway that is down drops the call, as one that crashes does.
    pub fn call(&mut self, call: Call) -> Checked {
        self.coordinate(|coordinator, now| coordinator.on_call(call, now))
    }

    /// Does one thing that one of the gateway's threads is waiting to do.
    pub fn step_gateway(&mut self) -> Checked {
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        let event = match self.random.random_range(0..6) {
            0..3 if !gateway.jobs.is_empty() => {
                let job = gateway
                    .jobs
                    .swap_remove(self.random.random_range(0..gateway.jobs.len()));
                if matches!(job, Job::Stripe(_)) {
                    self.tally.count("stripe job");
                }
                Some(Event::Done(job.run(&mut gateway.buffers)))
            }
            3 => return self.commit(),
            4 => gateway.committed.pop_front(),
            5 => self.send_some(),
            _ => None,
        };
        event.map_or(Ok(()), |event| {
            self.coordinate(|coordinator, now| coordinator.on_event(event, now))
        })
    }

    /// Acts on the coordinator, and checks everything that comes out of it at once.
    pub fn coordinate(
        &mut self,
        act: impl FnOnce(&mut Coordinator, std::time::Duration),
    ) -> Checked {
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        act(&mut gateway.coordinator, self.now);
        for output in gateway.coordinator.take_outputs() {
            match output {
                Output::Job(job) => gateway.jobs.push(job),
                Output::Commit(ticket, write) => gateway.writes.push((ticket, write)),
                Output::Send(transmission) => {
                    let history = self
                        .histories
                        .get_mut(&transmission.group)
                        .expect("a known group");
                    let datagrams: Vec<_> = transmission
                        .bursts
                        .iter()
                        .flat_map(packets)
                        .map(|(_, bytes)| bytes)
                        .collect();
                    history.show_packets(
                        &datagrams,
                        &self.resources.signer.public_key(),
                        &self.disk,
                    )?;
                    self.promises.check(history)?;
                    gateway.outbox.push_back(transmission);
                }
                Output::Heartbeats(batch) => {
                    for due in batch {
                        let (group, epoch) = (due.heartbeat.group, due.heartbeat.epoch);
                        let history = self.histories.get_mut(&group).expect("a known group");
                        history.show(epoch, &self.disk)?;
                        let mut signed = crate::heartbeats::sign(&[due], &self.resources);
                        signed.group = group;
                        gateway.outbox.push_back(signed);
                    }
                }
                Output::SetRate(_) => {}
            }
        }
        self.hear_answers()
    }

    /// Each write of a commit may fail by itself, as in a cluster, and before or after its effect.
    fn commit(&mut self) -> Checked {
        let (failing, early) = (
            self.now < self.store_fails_until,
            self.has(Flaw::EarlyAnswer),
        );
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        for (ticket, write) in gateway.writes.drain(..) {
            let fails = failing && self.random.random_bool(0.8);
            let result = if fails {
                Err(StoreError::Unavailable("simulated".into()))
            } else {
                Ok(())
            };
            gateway
                .committed
                .push_back(Event::Committed(ticket, result));
            if fails && self.random.random() {
                self.tally.count("write failed");
                continue;
            }
            if fails {
                self.tally.count("write failed after taking effect");
            }
            if matches!(ticket, Ticket::Piece(_)) {
                let had_pieces = gateway
                    .open_snapshots
                    .extract_if(.., |open| *open == ticket)
                    .count()
                    > 0;
                if !write
                    .edits
                    .iter()
                    .any(|edit| matches!(edit, Edit::Put(MANIFEST, _)))
                {
                    gateway.open_snapshots.push(ticket);
                } else if had_pieces {
                    self.tally.count("snapshot of several pieces");
                }
            }
            if !(early && matches!(ticket, Ticket::Epochs(_))) {
                self.disk.apply(write);
            }
        }
        Ok(())
    }

    /// A crash can come between any two bursts of an epoch.
    fn send_some(&mut self) -> Option<Event> {
        let outbox = &mut self.gateway.as_mut()?.outbox;
        let waiting = &mut outbox.front_mut()?.bursts;
        let bursts: Vec<_> = waiting
            .drain(..waiting.len().min(self.random.random_range(1..6)))
            .collect();
        let group = outbox.front()?.group;
        let sent = outbox
            .front()?
            .bursts
            .is_empty()
            .then(|| outbox.pop_front())
            .flatten();
        for (to, datagram) in bursts.iter().flat_map(packets) {
            self.multicast(group, to, datagram);
        }
        Some(Event::Sent(sent?.receipt(None, "simulated")))
    }
}

fn packets(burst: &rekey_transport::Burst) -> impl Iterator<Item = (SocketAddr, &[u8])> {
    burst.buffer[burst.range.clone()]
        .chunks(burst.packet_bytes)
        .map(|packet| (burst.to, packet))
}
