//! Revocations on their way: committed one at a time, then applied by every group.

use std::collections::VecDeque;

use rekey_wire::MemberName;

use crate::EngineError;
use crate::call::{Output, Ticket};
use crate::context::Context;
use crate::pending::Answer;
use crate::state::Revocation;

const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Revoking {
    waiting: VecDeque<(MemberName, u64, Answer<()>)>,
    writing: Option<(Revocation, Answer<()>)>,
}

impl Revoking {
    pub fn is_idle(&self) -> bool {
        self.writing.is_none()
    }

    pub fn push(
        &mut self,
        name: MemberName,
        until_ms: u64,
        answer: Answer<()>,
        context: &mut Context,
    ) {
        if self.waiting.len() >= MAX_WAITING {
            return answer.give(Err(EngineError::Busy));
        }
        self.waiting.push_back((name, until_ms, answer));
        self.write_next(context);
    }

    /// The revocation whose write has just ended.
    pub fn take_written(&mut self) -> Option<(Revocation, Answer<()>)> {
        self.writing.take()
    }

    /// After a failure the number is used again, which overwrites whatever that write left.
    pub fn write_next(&mut self, context: &mut Context) {
        if self.writing.is_none()
            && let Some((name, until_ms, answer)) = self.waiting.pop_front()
        {
            let revocation = Revocation {
                number: context.revocations.last_number() + 1,
                name,
                until_ms,
            };
            context
                .outputs
                .push(Output::Commit(Ticket::Revocation, revocation.write()));
            self.writing = Some((revocation, answer));
        }
    }
}
