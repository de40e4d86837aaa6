//! When a group's snapshot is taken. One piece is under way at a time, riding on a round.

use rekey_store::{StoreError, Write};
use rekey_wire::GroupId;

use super::RETRY;
use crate::call::{Output, Ticket};
use crate::clock::Time;
use crate::context::Context;
use crate::state::{Cursor, Piece};

/// A snapshot begins once replaying the log would make this many keys for each member, and
/// [`MIN_COST`] at least. Less would slow heavy churn down; more would slow a restart.
const COST_PER_MEMBER: u64 = 16;
/// Tests lower it, so that a short simulation meets many snapshots.
const MIN_COST: u64 = if cfg!(test) { 512 } else { 16_384 };

pub(super) struct Snapshots {
    /// Of the latest snapshot that was begun.
    number: u64,
    /// Of replaying the log since then.
    log_cost: u64,
    step: Step,
    error: Option<StoreError>,
}

enum Step {
    Idle,
    Wanted(Cursor),
    /// A round has a copy of the cursor.
    Capturing(Cursor),
    Writing {
        this: Cursor,
        next: Option<Cursor>,
    },
    /// A write failed. The cursor is where to go on, and the time is when.
    Failed(Option<Cursor>, Time),
}

impl Snapshots {
    pub fn after(number: u64, log_cost: u64) -> Self {
        Self {
            number,
            log_cost,
            step: Step::Idle,
            error: None,
        }
    }

    pub fn start(&mut self) {
        self.number += 1;
        self.log_cost = 0;
        self.step = Step::Wanted(Cursor::start(self.number));
    }

    pub fn logged(&mut self, cost: u64, members: u32) {
        self.log_cost += cost;
        if matches!(self.step, Step::Idle)
            && self.log_cost >= MIN_COST + COST_PER_MEMBER * u64::from(members)
        {
            self.start();
        }
    }

    pub fn wants_piece(&self) -> bool {
        matches!(self.step, Step::Wanted(_))
    }

    pub fn is_writing(&self) -> bool {
        matches!(self.step, Step::Writing { .. })
    }

    pub fn error(&self) -> Option<&StoreError> {
        self.error.as_ref()
    }

    pub fn take_cursor(&mut self) -> Option<Cursor> {
        let Step::Wanted(cursor) = &self.step else {
            return None;
        };
        let cursor = cursor.clone();
        self.step = Step::Capturing(cursor.clone());
        Some(cursor)
    }

    /// The round with the cursor was taken back.
    pub fn capture_lost(&mut self) {
        if let Step::Capturing(cursor) = &self.step {
            self.step = Step::Wanted(cursor.clone());
        }
    }

    pub fn write(&mut self, scope: GroupId, Piece { edits, next }: Piece, context: &mut Context) {
        if let Step::Capturing(this) = &self.step {
            context
                .outputs
                .push(Output::Commit(Ticket::Piece(scope), Write { scope, edits }));
            self.step = Step::Writing {
                this: this.clone(),
                next,
            };
        }
    }

    pub fn on_committed(&mut self, result: &Result<(), StoreError>, context: &Context) {
        self.error = result.clone().err();
        self.step = match (std::mem::replace(&mut self.step, Step::Idle), result) {
            (
                Step::Writing {
                    next: Some(cursor), ..
                },
                Ok(()),
            ) => Step::Wanted(cursor),
            (_, Ok(())) => {
                context.resources.metrics.snapshots.inc();
                Step::Idle
            }
            (
                Step::Writing {
                    this,
                    next: Some(_),
                },
                Err(_),
            ) => Step::Failed(Some(this), context.now + RETRY),
            // The manifest may have taken, and then this snapshot's pieces must stay as they are.
            (_, Err(_)) => Step::Failed(None, context.now + RETRY),
        };
    }

    pub fn abandon(&mut self) {
        self.step = Step::Idle;
    }

    /// Takes a failed snapshot up again, or says when it will.
    pub fn retry(&mut self, now: Time) -> Option<Time> {
        match &self.step {
            Step::Failed(_, retry_at) if *retry_at > now => return Some(*retry_at),
            Step::Failed(Some(cursor), _) => self.step = Step::Wanted(cursor.clone()),
            Step::Failed(None, _) => self.start(),
            _ => {}
        }
        None
    }
}
