//! Changing a group's own settings. A change counts once it is in the store, and one is written at
//! a time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rekey_store::StoreError;
use rekey_wire::Timing;

use super::Group;
use crate::call::{Output, Ticket};
use crate::context::Context;
use crate::pending::Answer;
use crate::state::{GroupSettings, SettingsChange};
use crate::{EngineError, GroupInfo, Pace};

const MAX_WAITING: usize = 64;

#[derive(Default)]
pub(super) struct OwnSettings {
    pub stored: GroupSettings,
    waiting: VecDeque<(SettingsChange, Answer<GroupInfo>)>,
    writing: Option<Box<(GroupSettings, Answer<GroupInfo>)>>,
}

impl OwnSettings {
    pub fn new(stored: GroupSettings) -> Self {
        Self {
            stored,
            ..Self::default()
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.writing.is_none()
    }
}

impl Group {
    /// The gateway's pace, with this group's own settings in their places.
    pub(super) fn pace(&self, context: &Context) -> Pace {
        context.pace.with(&self.settings.stored).fitted()
    }

    pub(super) fn data_address(&self, context: &Context) -> SocketAddr {
        let of_set = || context.resources.addresses.data(self.definition.id);
        self.settings.stored.data_address.unwrap_or_else(of_set)
    }

    /// Every setting, whether it is the group's own or the gateway's.
    pub(super) fn settings_in_force(&self, context: &Context) -> GroupSettings {
        let pace = self.pace(context);
        GroupSettings {
            activation: Some(pace.timing.activation),
            grace: Some(pace.timing.grace),
            lifetime: Some(pace.timing.lifetime),
            heartbeat: Some(pace.timing.heartbeat),
            member_bits_per_second: Some(pace.member_bits_per_second.unwrap_or(0)),
            longest_wait: Some(pace.longest_wait),
            data_address: Some(self.data_address(context)),
            forward_secrecy: Some(self.policy().period.unwrap_or_default()),
            evict_expired: Some(self.policy().evicts_expired),
        }
    }

    /// The settings that members follow.
    fn told(&self, context: &Context) -> (Timing, SocketAddr, Option<Duration>) {
        let timing = self.pace(context).timing;
        (timing, self.data_address(context), self.policy().period)
    }

    pub fn on_pace_changed(&mut self, before: Pace, context: &Context) {
        if before.with(&self.settings.stored).fitted().timing != self.pace(context).timing {
            self.announce(context);
        }
    }

    pub fn change_settings(&mut self, change: SettingsChange, answer: Answer<GroupInfo>) {
        if self.settings.waiting.len() >= MAX_WAITING {
            return answer.give(Err(EngineError::Busy));
        }
        self.settings.waiting.push_back((change, answer));
    }

    pub(super) fn advance_settings(&mut self, context: &mut Context) {
        while self.settings.writing.is_none()
            && let Some((change, answer)) = self.settings.waiting.pop_front()
        {
            let wanted = self.settings.stored.changed(change);
            let checked = context.pace.check_group(&wanted).map_err(EngineError::from);
            if let Err(error) = checked.and(context.may_serve().map_err(Into::into)) {
                answer.give(Err(error));
                continue;
            }
            let id = self.definition.id;
            let commit = Output::Commit(Ticket::Settings(id), wanted.write(id));
            context.outputs.push(commit);
            self.settings.writing = Some(Box::new((wanted, answer)));
        }
    }

    pub fn on_settings_committed(&mut self, result: Result<(), StoreError>, context: &Context) {
        let Some((wanted, answer)) = self.settings.writing.take().map(|writing| *writing) else {
            return;
        };
        match &result {
            Ok(()) => {
                let before = self.told(context);
                self.settings.stored = wanted;
                if self.told(context) != before {
                    self.announce(context);
                }
            }
            Err(error) => self.on_store_error(error, context),
        }
        answer.give(result.map(|()| self.info(context)).map_err(Into::into));
    }
}
