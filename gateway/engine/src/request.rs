//! The calls that wait for a group's next round.

use rekey_wire::{MemberName, enrol};

use crate::pending::Answer;
use crate::{
    Applicant, Applied, Changes, EngineError, GroupInfo, MemberPage, MemberQuery, Membership,
};

/// A call that needs a group's roster.
pub(crate) enum Request {
    Change(Changes, Answer<Applied>),
    Rotate(Answer<GroupInfo>),
    Members(MemberQuery, Answer<MemberPage>),
    Find(MemberName, Answer<Membership>),
    Enrol(Applicant, enrol::Action, Answer<enrol::Reply>),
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
            Self::Rotate(_) | Self::Members(..) | Self::Find(..) => false,
        }
    }

    pub fn fail(self, error: EngineError) {
        match self {
            Self::Change(_, answer) => answer.give(Err(error)),
            Self::Rotate(answer) => answer.give(Err(error)),
            Self::Members(_, answer) => answer.give(Err(error)),
            Self::Find(_, answer) => answer.give(Err(error)),
            Self::Enrol(.., answer) => answer.give(Err(error)),
        }
    }
}
