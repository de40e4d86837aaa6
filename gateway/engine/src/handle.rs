//! The calls that the rest of the gateway makes of the engine.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::{Sender, TrySendError};
use rekey_keytree::{Scheme, Slot};
use rekey_store::Source;
use rekey_wire::{GroupId, GroupName, MemberName, Standing, enrol};

use crate::Identity;
use crate::call::Call;
use crate::clock::{Clock, wall_time};
use crate::pending::Answer;
use crate::request::Request;
use crate::state::{
    GroupSettings, Replay, Replica, Revocation, Revocations, SettingsChange, all_groups,
};
use crate::{
    Applicant, Applied, Changes, EngineError, GroupInfo, MemberPage, MemberQuery, Membership,
    Names, Pace, Pending, Status,
};

/// A handle on a running engine. Calls return at once; a group's changes take effect in order.
#[derive(Clone)]
pub struct Engine {
    pub(crate) calls: Sender<Call>,
    pub(crate) clock: Clock,
    pub(crate) replay: Replay,
}

impl Engine {
    pub fn create_group(&self, name: GroupName, scheme: Scheme, open: bool) -> Pending<GroupInfo> {
        self.create_group_with(name, scheme, open, GroupSettings::default())
    }

    pub fn create_group_with(
        &self,
        name: GroupName,
        scheme: Scheme,
        open: bool,
        settings: GroupSettings,
    ) -> Pending<GroupInfo> {
        self.create_group_as(GroupId::random(), name, scheme, open, settings)
    }

    pub fn create_group_as(
        &self,
        id: GroupId,
        name: GroupName,
        scheme: Scheme,
        open: bool,
        settings: GroupSettings,
    ) -> Pending<GroupInfo> {
        self.call(|answer| Call::Create {
            name,
            id,
            scheme,
            open,
            settings: Box::new(settings),
            answer,
        })
    }

    /// Lets the calls before it finish, then removes the group from the store.
    pub fn delete_group(&self, name: GroupName) -> Pending<()> {
        self.call(|answer| Call::Close {
            name,
            delete: true,
            answer,
        })
    }

    /// Changes a group's own settings, and answers once they are stored.
    pub fn set_group(&self, name: GroupName, change: SettingsChange) -> Pending<GroupInfo> {
        self.call(|answer| Call::Set(name, Box::new(change), answer))
    }

    pub fn show(&self, name: GroupName) -> Pending<GroupInfo> {
        self.call(|answer| Call::Show(name, answer))
    }

    /// Every group, by name.
    pub fn list(&self) -> Pending<Vec<GroupInfo>> {
        self.call(Call::List)
    }

    pub fn status(&self) -> Pending<Status> {
        self.call(Call::Status)
    }

    /// Answers once the epoch that holds the changes is committed and built.
    pub fn change(&self, group: GroupName, changes: Changes) -> Pending<Applied> {
        self.call(|answer| Call::Group(group, Request::Change(changes, answer)))
    }

    /// Replaces the group key.
    pub fn rotate(&self, group: GroupName) -> Pending<GroupInfo> {
        self.call(|answer| Call::Group(group, Request::Rotate(answer)))
    }

    /// The members' names, in order of slot.
    pub fn members(&self, group: GroupName) -> Pending<Names> {
        self.call(|answer: Answer<Names>| {
            let names = Answer::new(|page| answer.give(page.map(|page: MemberPage| page.names)));
            Call::Group(group, Request::Members(MemberQuery::ALL, names))
        })
    }

    pub fn member_page(&self, group: GroupName, query: MemberQuery) -> Pending<MemberPage> {
        self.call(|answer| Call::Group(group, Request::Members(query, answer)))
    }

    /// Where a name stands with each group, in no useful order. No later call bears on the answer.
    pub fn find(&self, name: MemberName) -> Pending<Vec<Membership>> {
        self.call(|answer| Call::Find(name, answer))
    }

    /// Answers a member's request. An error becomes a reply through `Refusal::from`.
    pub fn enrol(
        &self,
        who: impl Into<Applicant>,
        request: enrol::Request,
    ) -> Pending<enrol::Reply> {
        let who = who.into();
        self.call(|answer| Call::Group(request.group, Request::Enrol(who, request.action, answer)))
    }

    /// The keys of whoever holds a slot, for a catch-up; `None` if it is vacant. The caller checks
    /// who is asking. An error means that the gateway should stay silent.
    pub fn standing(&self, group: GroupId, slot: Slot) -> Pending<Option<Standing>> {
        self.call(|answer| Call::Standing(group, slot, answer))
    }

    /// Refuses every credential that has been issued to `name` so far, and answers once the name
    /// has been evicted from every group.
    pub fn revoke(&self, name: MemberName) -> Pending<()> {
        self.revoke_until(name, wall_time().as_millis() as u64)
    }

    /// [`Self::revoke`], for the credentials that were issued up to a time in Unix milliseconds.
    pub fn revoke_until(&self, name: MemberName, until_ms: u64) -> Pending<()> {
        self.call(|answer| Call::Revoke {
            name,
            until_ms,
            answer,
        })
    }

    /// All so far. Drop them soon: the next revocation copies them if they are still held.
    pub fn revocations(&self) -> Pending<Arc<Revocations>> {
        self.call(Call::Revocations)
    }

    pub fn is_revoked(&self, who: Identity) -> Pending<bool> {
        self.call(|answer| Call::IsRevoked(who, answer))
    }

    /// Begins to serve every group of a store, and takes in its revocations. It blocks.
    pub fn load(&self, source: &dyn Source) -> Result<(), EngineError> {
        let revocations = Revocation::read_after(source, 0)?;
        let last = revocations.len() as u64;
        self.learn_revocations(revocations).wait()?;
        // Nothing is served, and so nothing is written, unless all of the store can be read.
        let groups = all_groups(source, self.replay)?.map(|replica| match replica? {
            replica if replica.last_revocation() > last => Err(Revocation::missing(last + 1)),
            replica => replica.open(),
        });
        let groups = groups.collect::<Result<Vec<_>, _>>()?;
        let adopt = |opened| self.call(|answer| Call::Adopt(Ok(Box::new(opened)), answer));
        let mut groups = groups.into_iter().peekable();
        while groups.peek().is_some() {
            let adopted: Vec<_> = groups.by_ref().take(1024).map(adopt).collect();
            adopted
                .into_iter()
                .try_for_each(|pending| pending.wait().map(drop))?;
        }
        Ok(())
    }

    /// How to read a [`Replica`] for this engine.
    pub fn replay(&self) -> Replay {
        self.replay
    }

    /// Takes in revocations that are in the store already, in rising order of number, and answers
    /// once every group has applied them. Known ones are skipped.
    pub fn learn_revocations(&self, revocations: Vec<Revocation>) -> Pending<()> {
        self.call(|answer| Call::Learn(revocations, answer))
    }

    /// Begins to serve a group that is in the store already.
    pub fn adopt(&self, replica: Replica) -> Pending<GroupInfo> {
        // Indexing the names takes a while, which is better spent on the caller's thread.
        let opened = replica.open();
        self.call(|answer| Call::Adopt(opened.map(Box::new), answer))
    }

    /// Lets the calls before it finish and their epochs go out, then stops serving the group and
    /// leaves it in the store.
    pub fn release(&self, name: GroupName) -> Pending<()> {
        self.call(|answer| Call::Close {
            name,
            delete: false,
            answer,
        })
    }

    /// As [`Self::release`], whatever the group is doing, and answers once nothing of it is left
    /// here. If it is `lost` to another gateway, calls that wait are refused and no key leaves.
    pub fn vacate(&self, id: GroupId, lost: bool) -> Pending<()> {
        self.call(|answer| Call::Vacate { id, lost, answer })
    }

    /// From `deadline` on, no keys are handed out, no epoch is closed and no heartbeat is sent,
    /// until a later deadline is set. An engine starts with none. It is by
    /// [`rekey_transport::clock::now`].
    pub fn serve_until(&self, deadline: Instant) -> Pending<()> {
        self.call(|answer| Call::ServeUntil(self.clock.at(deadline), answer))
    }

    /// Changes the pace, which must have passed its check, and the cap on the send rate.
    pub fn set_pace(&self, pace: Pace, rate_bits_per_second: Option<u64>) -> Pending<()> {
        self.call(|answer| Call::SetPace(pace, rate_bits_per_second, answer))
    }

    /// Gives the address of every gateway that may send a group's multicast, or none if one is not
    /// known. Members hear of them only where the addresses are source-specific.
    pub fn set_sources(&self, sources: Vec<IpAddr>) -> Pending<()> {
        self.call(|answer| Call::SetSources(sources, answer))
    }

    /// Whether the store may hold all that the current format has. An engine starts out taking it
    /// that it may. Until then, enrolments are on record in memory alone.
    pub fn set_current_format(&self, has_it: bool) -> Pending<()> {
        self.call(|answer| Call::SetCurrentFormat(has_it, answer))
    }

    fn call<T: Send + 'static>(&self, call: impl FnOnce(Answer<T>) -> Call) -> Pending<T> {
        let (pending, answer) = Pending::new();
        if let Err(TrySendError::Full(_)) = self.calls.try_send(call(answer)) {
            let (busy, answer) = Pending::new();
            answer.give(Err(EngineError::Busy));
            return busy;
        }
        pending
    }
}
