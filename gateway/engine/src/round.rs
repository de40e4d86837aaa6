//! One pass of requests through a group's pipeline. It is an epoch if it changed anything.
//!
//! Rounds end in order, so a request that changed nothing is still answered only once everything
//! it saw in the roster is durable.

use std::sync::Arc;

use rekey_keytree::Slot;
use rekey_store::Edit;
use rekey_wire::{Refusal, enrol};
use zeroize::Zeroizing;

use crate::clock::Time;
use crate::pending::Answer;
use crate::roster::Undo;
use crate::state::{Capture, Logged};
use crate::{Applied, EngineError, GroupInfo, Identity, MemberPage, Membership, Names, Outcome};

pub(crate) struct Round {
    pub closed: Option<Closed>,
    pub replies: Vec<Reply>,
    pub capture: Option<Capture>,
}

/// A round's epoch.
pub(crate) struct Closed {
    pub logged: Arc<Logged>,
    /// Until it has been handed to the store.
    pub record: Option<Zeroizing<Vec<u8>>>,
    /// The enrolments that go to the store with it.
    pub note: Option<Edit>,
    /// Until it is committed.
    pub undo: Option<Undo>,
    pub joins: u64,
    pub leaves: u64,
    /// Of replaying it.
    pub cost: u64,
    pub requested: Time,
    /// Its welcomes are to reach their members before its packets do.
    pub head_start: bool,
    /// Whom it evicts for expiry, and how many individual keys it replaces for their age.
    pub swept: (Names, u64),
}

/// A request that has been through the roster.
pub(crate) enum Reply {
    Change(Vec<Outcome>, Answer<Applied>),
    Rotate(Answer<GroupInfo>),
    Members(MemberPage, Answer<MemberPage>),
    Found(Membership, Answer<Membership>),
    Enrol(Verdict, Answer<enrol::Reply>),
}

pub(crate) enum Verdict {
    Welcome(Identity, Slot),
    Left,
    Refused(Refusal),
}

impl Round {
    /// An epoch that was committed before this gateway took the group on.
    pub fn recovered(logged: Logged, now: Time) -> Self {
        let closed = Closed {
            logged: Arc::new(logged),
            record: None,
            note: None,
            undo: None,
            joins: 0,
            leaves: 0,
            cost: 0,
            requested: now,
            head_start: false,
            swept: Default::default(),
        };
        Self {
            closed: Some(closed),
            replies: Vec::new(),
            capture: None,
        }
    }

    pub fn awaits_commit(&self) -> bool {
        self.closed
            .as_ref()
            .is_some_and(|closed| closed.undo.is_some())
    }
}

impl Reply {
    pub fn fail(self, error: EngineError) {
        match self {
            Self::Change(_, answer) => answer.give(Err(error)),
            Self::Rotate(answer) => answer.give(Err(error)),
            Self::Members(_, answer) => answer.give(Err(error)),
            Self::Found(_, answer) => answer.give(Err(error)),
            Self::Enrol(_, answer) => answer.give(Err(error)),
        }
    }
}
