//! Gateways, etcd, and the requests that are held up between them.
//!
//! No gateway has a clock or notices anything unasked, so each can be paused at any point for any
//! time, and goes on from there as if its lease still ran.

mod actions;

use prost::Message;
use prost::bytes::Bytes;

pub use self::actions::Action;
use self::actions::Delivery;
use crate::etcd::messages::{Compare, Op, Txn};
use crate::etcd::simulated::Simulated;
use crate::storage::fence::{Ending, Part, Verdict, conclude, transaction};
use crate::storage::layout::Hold;
use crate::storage::{Failed, Fence};

const GROUPS: [u8; 2] = [0, 1];

/// At the start, gateway 0 serves both groups. The other counts are of what may happen after that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bounds {
    pub gateways: u8,
    pub claims: u8,
    pub commits: u8,
    pub faults: u8,
}

/// A safeguard that is taken out, to show that the search would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NoFence,
    StaleReadTrusted,
    DoubtIgnored,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    left: Bounds,
    etcd: Simulated,
    gateways: Vec<Gateway>,
    /// Encoded, and sorted.
    held_up: Vec<Bytes>,
    /// Sorted, as is the next.
    pub acknowledged: Vec<Change>,
    pub absent: Vec<Change>,
    pub reached: Reached,
}

/// By the last action.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Reached {
    pub found_by_mark: bool,
    pub went_again: bool,
    pub read_again: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Change {
    pub group: u8,
    pub epoch: u8,
    pub gateway: u8,
    /// Of the gateway's transaction that first carried it.
    number: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Gateway {
    lease: i64,
    /// The latest revision in an answer to a transaction. The real client knows that much at least.
    seen: i64,
    transactions: u8,
    owned: [Option<Owned>; GROUPS.len()],
    /// The transaction under way, as its parts.
    sending: Vec<Sending>,
    in_flight: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Owned {
    stage: Stage,
    claimed_at: i64,
    /// The fence's.
    revision: i64,
    epoch: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Stage {
    #[default]
    Opening,
    Serving,
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Sending {
    group: u8,
    marks: bool,
    /// None in a claim.
    change: Option<Change>,
}

impl World {
    pub fn new(bounds: Bounds) -> Self {
        let gateway = |lease| Gateway {
            lease,
            ..Gateway::default()
        };
        let mut world = Self {
            left: Bounds {
                claims: bounds.claims + GROUPS.len() as u8,
                ..bounds
            },
            etcd: Simulated::new(),
            gateways: (1..=bounds.gateways.into()).map(gateway).collect(),
            held_up: Vec::new(),
            acknowledged: Vec::new(),
            absent: Vec::new(),
            reached: Reached::default(),
        };
        world
            .etcd
            .leases
            .extend(world.gateways.iter().map(|gateway| gateway.lease));
        for group in GROUPS {
            world.take(
                Action::Claim {
                    gateway: 0,
                    group,
                    copy: Delivery::Answered,
                },
                None,
            );
            world.take(
                Action::Read {
                    gateway: 0,
                    group,
                    stale: false,
                },
                None,
            );
        }
        world
    }

    pub fn is_stored(&self, change: &Change) -> bool {
        let stored = self.etcd.get(&record_key(change.group, change.epoch));
        stored.is_some_and(|stored| stored.value == change.record()[..])
    }

    /// Whether the gateway that has the group's key, if it serves the group, has the change.
    pub fn owner_has(&self, change: &Change) -> bool {
        let claimed_at = self
            .etcd
            .get(&owners_key(change.group))
            .map(|key| key.created_at);
        let mut owned = self
            .gateways
            .iter()
            .filter_map(|gateway| gateway.owned[usize::from(change.group)]);
        owned.all(|owned| {
            owned.stage != Stage::Serving
                || Some(owned.claimed_at) != claimed_at
                || owned.epoch >= change.epoch
        })
    }

    pub fn take(&mut self, action: Action, flaw: Option<Flaw>) {
        self.reached = Reached::default();
        match action {
            Action::Claim {
                gateway,
                group,
                copy,
            } => {
                self.left.claims -= 1;
                let state = &mut self.gateways[gateway];
                state.owned[usize::from(group)] = Some(Owned::default());
                state.begin(vec![Sending {
                    group,
                    marks: true,
                    change: None,
                }]);
                self.send(gateway, Some(copy), flaw);
            }
            Action::Read {
                gateway,
                group,
                stale,
            } => self.read(gateway, group, stale, flaw),
            Action::Commit {
                gateway,
                groups,
                copy,
            } => {
                self.left.commits -= 1;
                let state = &mut self.gateways[gateway];
                let number = state.transactions;
                let sending = groups.iter().map(|&(group, marks)| {
                    let epoch = state.of(group).epoch + 1;
                    let change = Some(Change {
                        group,
                        epoch,
                        gateway: gateway as u8,
                        number,
                    });
                    Sending {
                        group,
                        marks,
                        change,
                    }
                });
                let sending = sending.collect();
                state.begin(sending);
                self.send(gateway, Some(copy), flaw);
            }
            Action::SendAgain { gateway, copy } => self.send(gateway, Some(copy), flaw),
            Action::RunOutOfPatience { gateway } => self.send(gateway, None, flaw),
            Action::Release {
                gateway,
                group,
                held_up,
            } => {
                let owned = self.gateways[gateway].owned[usize::from(group)]
                    .take()
                    .unwrap();
                let txn = Txn {
                    compare: vec![Compare::created_at(owners_key(group), owned.claimed_at)],
                    success: vec![Op::delete(owners_key(group))],
                    failure: Vec::new(),
                };
                if held_up {
                    self.left.faults -= 1;
                    self.hold_up(&txn);
                } else {
                    self.etcd.apply(&txn);
                }
            }
            Action::Rejoin { gateway } => {
                let (count, state) = (self.gateways.len() as i64, &mut self.gateways[gateway]);
                *state = Gateway {
                    lease: state.lease + count,
                    transactions: state.transactions,
                    ..Gateway::default()
                };
                self.etcd.leases.insert(state.lease);
            }
            Action::LandLate { request } => {
                _ = self
                    .etcd
                    .apply(&Txn::decode(self.held_up.remove(request)).unwrap())
            }
            Action::EndLease { gateway } => {
                self.left.faults -= 1;
                self.etcd.end_lease(self.gateways[gateway].lease);
            }
            Action::DeleteOwnersKey { group } => {
                self.left.faults -= 1;
                self.etcd.apply(&Txn {
                    success: vec![Op::delete(owners_key(group))],
                    ..Txn::default()
                });
            }
        }
    }

    fn read(&mut self, gateway: usize, group: u8, stale: bool, flaw: Option<Flaw>) {
        let log = (1..)
            .map_while(|epoch| Some((epoch, self.etcd.get(&record_key(group, epoch))?.written_at)));
        let (mut epoch, written_at) = log.last().unwrap_or_default();
        let state = &mut self.gateways[gateway];
        if stale && epoch > 0 {
            // It is the latest revision that lacks the record, and so the hardest to tell.
            if written_at - 1 < state.seen && flaw != Some(Flaw::StaleReadTrusted) {
                self.reached.read_again = true;
            } else {
                epoch -= 1;
            }
        }
        *state.of(group) = Owned {
            stage: Stage::Serving,
            epoch,
            ..*state.of(group)
        };
    }

    fn hold_up(&mut self, txn: &Txn) {
        self.held_up.push(txn.encode_to_vec().into());
        self.held_up.sort();
    }

    /// One turn of the loop in `fence::send`. With no copy, patience has run out.
    fn send(&mut self, gateway: usize, copy: Option<Delivery>, flaw: Option<Flaw>) {
        self.left.faults -= u8::from(copy.is_some_and(|copy| copy != Delivery::Answered));
        let state = &mut self.gateways[gateway];
        let sending = state.sending.clone();
        let mut fences: Vec<_> = sending.iter().map(|part| state.fence(part.group)).collect();
        let parts = fences.iter_mut().zip(&sending).map(|(fence, part)| Part {
            fence,
            marks: part.marks,
            ops: part
                .change
                .iter()
                .map(|change| Op::put(record_key(change.group, change.epoch), change.record()))
                .collect(),
        });
        let mut parts: Vec<_> = parts.collect();
        let mark = (gateway as u64) << 8 | u64::from(state.transactions);
        let mut txn = transaction(&mut parts, Vec::new(), mark);
        if flaw == Some(Flaw::NoFence) && sending[0].change.is_some() {
            txn.compare.clear();
        }

        let answer = match copy {
            None => Some(Ending::Silence(String::new())),
            Some(Delivery::Answered) => self.etcd.apply(&txn).map(Ending::from),
            Some(Delivery::Refused) => None,
            Some(Delivery::AppliedAndRefused) => self.etcd.apply(&txn).and(None),
            Some(Delivery::TimedOut) => {
                state.in_flight = true;
                return self.hold_up(&txn);
            }
        };
        let ending = answer.unwrap_or_else(|| {
            Ending::Refused(
                parts
                    .iter()
                    .map(|part| self.etcd.read(&part.fence.key))
                    .collect(),
                String::new(),
            )
        });
        if copy.is_some() {
            state.seen = self.etcd.revision;
        }
        let failed = matches!(ending, Ending::Unmet(_) | Ending::Refused(..));
        let verdicts = conclude(
            &mut parts,
            ending,
            state.in_flight && flaw != Some(Flaw::DoubtIgnored),
        );
        self.reached.found_by_mark |= failed && state.in_flight && verdicts.contains(&Some(Ok(())));

        state.sending.clear();
        state.in_flight = false;
        for ((part, fence), verdict) in sending.into_iter().zip(fences).zip(verdicts) {
            self.gateways[gateway].of(part.group).revision = fence.revision;
            self.heed(gateway, part, verdict);
        }
        let state = &mut self.gateways[gateway];
        // What goes again has a new mark.
        state.transactions += u8::from(!state.sending.is_empty());
    }

    /// As `balancing::step` does for a claim, and `committing` and the engine for a commit.
    fn heed(&mut self, gateway: usize, part: Sending, verdict: Verdict) {
        let state = &mut self.gateways[gateway];
        let owned = state.of(part.group);
        match (part.change, verdict) {
            (_, None) => {
                state.sending.push(part);
                self.reached.went_again = true;
            }
            (None, Some(Ok(()))) => owned.claimed_at = owned.revision,
            (None, Some(Err(_))) => state.owned[usize::from(part.group)] = None,
            (Some(change), Some(Ok(()))) => {
                owned.epoch = change.epoch;
                self.acknowledged.push(change);
                self.acknowledged.sort();
            }
            (Some(change), Some(Err(Failed::Absent(_)))) => {
                self.absent.push(change);
                self.absent.sort();
            }
            (Some(_), Some(Err(_))) => owned.stage = Stage::Lost,
        }
    }
}

impl Gateway {
    fn of(&mut self, group: u8) -> &mut Owned {
        self.owned[usize::from(group)].as_mut().unwrap()
    }

    fn fence(&mut self, group: u8) -> Fence {
        Fence {
            key: owners_key(group),
            lease: self.lease,
            revision: self.of(group).revision,
            hold: Hold::default(),
        }
    }

    fn begin(&mut self, sending: Vec<Sending>) {
        self.sending = sending;
        self.transactions += 1;
    }
}

impl Change {
    fn record(&self) -> Vec<u8> {
        vec![self.gateway, self.number]
    }
}

fn owners_key(group: u8) -> Vec<u8> {
    vec![b'o', group]
}

fn record_key(group: u8, epoch: u8) -> Vec<u8> {
    vec![b'r', group, epoch]
}
