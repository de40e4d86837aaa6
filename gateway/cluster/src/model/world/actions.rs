//! What can happen next in a state of the world, faults included.

use super::{GROUPS, Stage, World, owners_key};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Claim {
        gateway: usize,
        group: u8,
        copy: Delivery,
    },
    /// Of the log of a group that has been claimed. A stale one lacks the last record.
    Read {
        gateway: usize,
        group: u8,
        stale: bool,
    },
    /// One epoch of each group, with whether its key is due to be written.
    Commit {
        gateway: usize,
        groups: &'static [(u8, bool)],
        copy: Delivery,
    },
    SendAgain {
        gateway: usize,
        copy: Delivery,
    },
    RunOutOfPatience {
        gateway: usize,
    },
    Release {
        gateway: usize,
        group: u8,
        held_up: bool,
    },
    /// After a crash, or on finding that the lease has ended.
    Rejoin {
        gateway: usize,
    },
    LandLate {
        request: usize,
    },
    EndLease {
        gateway: usize,
    },
    DeleteOwnersKey {
        group: u8,
    },
}

/// What becomes of one copy of a transaction. All but the first are faults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Answered,
    /// It lands at any later time, or never.
    TimedOut,
    Refused,
    /// As when it fills the quota.
    AppliedAndRefused,
}

impl World {
    pub fn actions(&self, actions: &mut Vec<Action>) {
        use Delivery::{Answered, AppliedAndRefused, Refused, TimedOut};
        const COMMITS: [&[(u8, bool)]; 5] = [
            &[(0, true)],
            &[(1, true)],
            &[(0, true), (1, false)],
            &[(1, true), (0, false)],
            &[(0, true), (1, true)],
        ];
        let faulty = self.left.faults > 0;
        let copies =
            &[Answered, TimedOut, Refused, AppliedAndRefused][..if faulty { 4 } else { 1 }];
        let each_copy = || copies.iter().copied();
        actions.extend((0..self.held_up.len()).map(|request| Action::LandLate { request }));
        let deletable = GROUPS
            .into_iter()
            .filter(|&group| faulty && self.etcd.get(&owners_key(group)).is_some());
        actions.extend(deletable.map(|group| Action::DeleteOwnersKey { group }));

        for (gateway, state) in self.gateways.iter().enumerate() {
            if !self.etcd.leases.contains(&state.lease) {
                actions.push(Action::Rejoin { gateway });
            } else if faulty {
                actions.push(Action::EndLease { gateway });
            }
            if !state.sending.is_empty() {
                actions.extend(each_copy().map(|copy| Action::SendAgain { gateway, copy }));
                actions.push(Action::RunOutOfPatience { gateway });
                continue;
            }
            let stage = |group: u8| state.owned[usize::from(group)].map(|owned| owned.stage);
            for group in GROUPS {
                match stage(group) {
                    None if self.left.claims == 0 => {}
                    None => actions.extend(each_copy().map(|copy| Action::Claim {
                        gateway,
                        group,
                        copy,
                    })),
                    Some(Stage::Opening) => {
                        actions.extend([false, true].map(|stale| Action::Read {
                            gateway,
                            group,
                            stale,
                        }))
                    }
                    Some(Stage::Serving | Stage::Lost) => {
                        actions.push(Action::Release {
                            gateway,
                            group,
                            held_up: false,
                        });
                        actions.extend(faulty.then_some(Action::Release {
                            gateway,
                            group,
                            held_up: true,
                        }));
                    }
                }
            }
            for groups in COMMITS {
                if self.left.commits > 0
                    && groups
                        .iter()
                        .all(|&(group, _)| stage(group) == Some(Stage::Serving))
                {
                    actions.extend(each_copy().map(|copy| Action::Commit {
                        gateway,
                        groups,
                        copy,
                    }));
                }
            }
        }
    }
}
