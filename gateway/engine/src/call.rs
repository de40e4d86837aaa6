//! What goes into the coordinator, and what comes out.

use std::net::IpAddr;
use std::sync::Arc;

use rekey_keytree::{Scheme, Slot};
use rekey_store::{StoreError, Write};
use rekey_wire::{GroupId, GroupName, MemberName, Standing};

use crate::clock::Time;
use crate::heartbeats::DueHeartbeat;
use crate::job::{Done, Job};
use crate::pending::Answer;
use crate::request::Request;
use crate::state::{GroupSettings, Opened, Revocation, Revocations, SettingsChange};
use crate::transmission::{Receipt, Transmission};
use crate::{GroupInfo, Identity, Membership, Pace, Status};

/// One for each method of [`Engine`](super::Engine).
pub(crate) enum Call {
    Create {
        name: GroupName,
        id: GroupId,
        scheme: Scheme,
        open: bool,
        settings: Box<GroupSettings>,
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
    Set(GroupName, Box<SettingsChange>, Answer<GroupInfo>),
    Show(GroupName, Answer<GroupInfo>),
    List(Answer<Vec<GroupInfo>>),
    Find(MemberName, Answer<Vec<Membership>>),
    Status(Answer<Status>),
    Group(GroupName, Request),
    Standing(GroupId, Slot, Answer<Option<Standing>>),
    Revoke {
        name: MemberName,
        until_ms: u64,
        answer: Answer<()>,
    },
    Revocations(Answer<Arc<Revocations>>),
    IsRevoked(Identity, Answer<bool>),
    Learn(Vec<Revocation>, Answer<()>),
    ServeUntil(Time, Answer<()>),
    SetSources(Vec<IpAddr>, Answer<()>),
    SetCurrentFormat(bool, Answer<()>),
    SetPace(Pace, Option<u64>, Answer<()>),
}

/// Each [`Output`] but `SetRate` leads to exactly one event, so their number is bounded by the
/// limits on what a group has under way.
pub(crate) enum Event {
    Done(Done),
    Committed(Ticket, Result<(), StoreError>),
    Sent(Receipt),
    /// Why nothing that is sent leaves the host; `None` once it does again.
    Link(Option<String>),
}

pub(crate) enum Output {
    Job(Job),
    Commit(Ticket, Write),
    Send(Transmission),
    Heartbeats(Vec<DueHeartbeat>),
    SetRate(Option<u64>),
}

/// What a write was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ticket {
    Epochs(GroupId),
    Piece(GroupId),
    Settings(GroupId),
    Deletion(GroupId),
    Revocation,
}
