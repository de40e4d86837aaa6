//! Making epochs durable, and taking them back when that fails.
//!
//! Keys change only for committed epochs, so a failure touches nothing but the roster.

use rekey_keytree::{Epoch, Slot};
use rekey_store::{Edit, StoreError, Write};

use super::{Group, Phase, RETRY};
use crate::call::{Output, Ticket};
use crate::clock::Time;
use crate::context::Context;
use crate::pending::Answer;
use crate::roster::{Enrolment, Listing};
use crate::state::{EPOCHS_NOTE, log_after, log_key, note};

/// A snapshot drops no note of the latest epoch, so this many call for a new epoch.
const MANY_NOTES: u32 = 4096;

/// A group has one write of epochs under way at most, so none is ever committed on top of one
/// that failed.
pub(super) struct Log {
    committed: Epoch,
    /// The number of its last note, and that note until it has been written.
    notes: u32,
    note: Vec<(Slot, Enrolment)>,
    /// The last epoch of the write under way.
    writing: Option<Epoch>,
    /// A failed write may have left records after `committed`. The next write removes them.
    error: Option<StoreError>,
    /// The rounds after the failure are still to be taken back, once the roster is here.
    unwinding: bool,
    pub retry_at: Time,
    /// Another gateway owns the group.
    pub lost: bool,
}

impl Log {
    pub fn after(stored: &Listing) -> Self {
        Self {
            committed: stored.epoch,
            notes: stored.notes_read.max(EPOCHS_NOTE),
            note: Vec::new(),
            writing: None,
            error: None,
            unwinding: false,
            retry_at: Time::ZERO,
            lost: false,
        }
    }

    pub fn is_writing(&self) -> bool {
        self.writing.is_some()
    }

    /// Whether a note that is as of `epoch` can be the next write.
    pub fn takes_note(&self, epoch: Epoch) -> bool {
        epoch == self.committed && !self.is_writing() && !self.has_failed() && self.note.is_empty()
    }

    pub fn add_note(&mut self, note: Vec<(Slot, Enrolment)>) {
        (self.notes, self.note) = (self.notes + 1, note);
    }

    pub fn has_many_notes(&self) -> bool {
        self.notes >= MANY_NOTES
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub fn refusal(&self) -> StoreError {
        match &self.error {
            Some(error) if !self.lost => error.clone(),
            _ if self.lost => StoreError::NotOwner,
            _ => StoreError::Unavailable("the last write failed".into()),
        }
    }
}

impl Group {
    /// Why this group's last write failed, until one succeeds.
    pub fn store_error(&self) -> Option<&StoreError> {
        self.log.error.as_ref().or(self.snapshots.error())
    }

    /// Another gateway may own the group.
    pub fn disown(&mut self) {
        self.log.lost = true;
    }

    /// Writes every closed epoch that is not yet written. After a failure it writes even with none,
    /// which clears refused records away and finds out when the store is back.
    pub(super) fn advance_log(&mut self, context: &mut Context) -> Option<Time> {
        let log = &mut self.log;
        if log.writing.is_some()
            || log.unwinding
            || matches!(self.phase, Phase::Deleting(_) | Phase::Gone)
        {
            return None;
        }
        let mut edits = Vec::new();
        let mut last = log.committed;
        for closed in self
            .rounds
            .iter_mut()
            .filter_map(|round| round.closed.as_mut())
        {
            if let Some(record) = closed.record.take() {
                last = closed.logged.batch.epoch;
                edits.push(Edit::Put(log_key(last), record));
                edits.extend(closed.note.take());
            }
        }
        if log.error.is_some() {
            if edits.is_empty() && (log.lost || log.retry_at > context.now) {
                return (!log.lost).then_some(log.retry_at);
            }
            edits.insert(0, Edit::Delete(log_after(log.committed)));
        }
        if !log.note.is_empty() {
            edits.push(note(log.committed, log.notes, &log.note));
        }
        if !edits.is_empty() {
            log.writing = Some(last);
            let scope = self.definition.id;
            context.outputs.push(Output::Commit(
                Ticket::Epochs(scope),
                Write { scope, edits },
            ));
        }
        None
    }

    pub fn on_epochs_committed(&mut self, result: Result<(), StoreError>, context: &mut Context) {
        let Some(last) = self.log.writing.take() else {
            return;
        };
        if let Err(error) = result {
            self.on_store_error(&error, context);
            (self.log.error, self.log.unwinding) = (Some(error), true);
            return self.unwind_if_failed();
        }
        let noted = std::mem::take(&mut self.log.note).len();
        self.snapshots.logged(noted as u64, self.latest.members);
        if last != self.log.committed {
            self.log.notes = EPOCHS_NOTE;
        }
        (self.log.committed, self.log.error) = (last, None);
        let written = self
            .rounds
            .iter_mut()
            .filter_map(|round| round.closed.as_mut());
        for closed in written.filter(|closed| closed.logged.batch.epoch <= last) {
            if closed.undo.take().is_some() {
                context.resources.metrics.joins.inc_by(closed.joins);
                context.resources.metrics.leaves.inc_by(closed.leaves);
                self.snapshots
                    .logged(closed.cost, closed.logged.batch.members);
            }
        }
    }

    pub fn on_piece_committed(&mut self, result: Result<(), StoreError>, context: &mut Context) {
        if let Err(error) = &result {
            self.on_store_error(error, context);
        }
        self.snapshots.on_committed(&result, context);
        match (std::mem::replace(&mut self.phase, Phase::Serving), result) {
            (Phase::Creating(answer), Ok(())) => answer.give(Ok(self.info(context))),
            (Phase::Creating(answer), Err(error)) => {
                // The manifest may be there all the same, and must not come back at a restart.
                self.phase = Phase::Closing {
                    delete: true,
                    answer: Answer::ignored(),
                };
                answer.give(Err(error.into()));
            }
            (phase, _) => self.phase = phase,
        }
    }

    /// Fails every round from the first that is not committed, newest first.
    pub(super) fn unwind_if_failed(&mut self) {
        let Some(roster) = self.roster.as_mut().filter(|_| self.log.unwinding) else {
            return;
        };
        let first = self
            .rounds
            .iter()
            .position(|round| round.awaits_commit())
            .unwrap_or(self.rounds.len());
        for round in self.rounds.drain(first..).rev() {
            if let Some((undo, logged)) = round
                .closed
                .and_then(|closed| Some((closed.undo?, closed.logged)))
            {
                roster.undo(&logged.batch, undo);
            }
            if round.capture.is_some() {
                self.snapshots.capture_lost();
            }
            round
                .replies
                .into_iter()
                .for_each(|reply| reply.fail(self.log.refusal().into()));
        }
        self.log.unwinding = false;
    }

    pub(super) fn on_store_error(&mut self, error: &StoreError, context: &Context) {
        self.log.retry_at = context.now + RETRY;
        if *error == StoreError::NotOwner {
            self.log.lost = true;
            self.close(false, Answer::ignored());
        }
    }
}
