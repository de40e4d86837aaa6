//! What goes into the coordinator, and what comes out.

use rekey_keytree::{Epoch, Scheme, Slot};
use rekey_wire::{GroupId, GroupName, MemberName, Standing, enrol};

use super::clock::Time;
use super::job::{Done, Job};
use super::pending::Answer;
use super::transmission::Transmission;
use super::{Applied, Changes, EngineError, GroupInfo, Identity, Names, Pace, Status, Totals};
use crate::state::{Opened, Revocation};
use crate::store::{StoreError, Write};

/// One for each method of [`Engine`](super::Engine).
pub(crate) enum Call {
    Create {
        name: GroupName,
        id: GroupId,
        scheme: Scheme,
        open: bool,
        answer: Answer<GroupInfo>,
    },
    Adopt(Result<Box<Opened>, StoreError>, Answer<GroupInfo>),
    Close {
        name: GroupName,
        delete: bool,
        answer: Answer<()>,
    },
    Vacate {
        id: GroupId,
        lost: bool,
        answer: Answer<()>,
    },
    Show(GroupName, Answer<GroupInfo>),
    List(Answer<Vec<GroupInfo>>),
    Status(Answer<Status>),
    Group(GroupName, Request),
    Standing(GroupId, Slot, Answer<Option<Standing>>),
    Revoke {
        name: MemberName,
        until_ms: u64,
        answer: Answer<()>,
    },
    IsRevoked(Identity, Answer<bool>),
    Learn(Vec<Revocation>, Answer<()>),
    ServeUntil(Time, Answer<()>),
    SetPace(Pace, Option<u64>, Answer<()>),
}

/// A call that needs a group's roster.
pub(crate) enum Request {
    Change(Changes, Answer<Applied>),
    Rotate(Answer<GroupInfo>),
    Members(Answer<Names>),
    Enrol(Identity, enrol::Action, Answer<enrol::Reply>),
}

impl Request {
    /// How much of a batch it takes.
    pub fn weight(&self) -> usize {
        match self {
            Self::Change(changes, _) => changes.len().max(1),
            _ => 1,
        }
    }

    /// Whether its answer is a promise that names are in the group or out of it.
    pub fn settles_names(&self) -> bool {
        match self {
            Self::Change(changes, _) => !changes.is_empty(),
            Self::Enrol(_, action, _) => *action == enrol::Action::Leave,
            Self::Rotate(_) | Self::Members(_) => false,
        }
    }

    pub fn fail(self, error: EngineError) {
        match self {
            Self::Change(_, answer) => answer.give(Err(error)),
            Self::Rotate(answer) => answer.give(Err(error)),
            Self::Members(answer) => answer.give(Err(error)),
            Self::Enrol(.., answer) => answer.give(Err(error)),
        }
    }
}

/// Each [`Output`] but `SetRate` leads to exactly one event, so their number is bounded by the
/// limits on what a group has under way.
pub(crate) enum Event {
    Done(Done),
    Committed(Ticket, Result<(), StoreError>),
    Sent(Receipt),
}

pub(crate) enum Output {
    Job(Job),
    Commit(Ticket, Write),
    Send(Transmission),
    SetRate(Option<u64>),
}

/// What a write was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ticket {
    Epochs(GroupId),
    Piece(GroupId),
    Deletion(GroupId),
    Revocation,
}

/// A transmission has left, as far as it could.
pub(crate) struct Receipt {
    pub group: GroupId,
    /// The epoch and its height; `None` for a heartbeat.
    pub epoch: Option<(Epoch, u8)>,
    pub totals: Totals,
    /// When the first call in the epoch came in.
    pub requested: Time,
    pub error: Option<String>,
    pub transport: &'static str,
}
