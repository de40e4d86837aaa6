//! One answer out of those of many groups.

use std::sync::{Arc, Mutex, PoisonError};

use crate::EngineError;
use crate::pending::Answer;

/// Answers once all the parts are in: with their sum, or with the first error.
pub(crate) struct Gather<T>(Arc<Mutex<Gathered<T>>>);

struct Gathered<T> {
    /// Until it is given.
    outcome: Option<(Answer<T>, Result<T, EngineError>)>,
    awaited: usize,
}

impl<T: Send + 'static> Gather<T> {
    pub fn new(answer: Answer<T>, start: T) -> Self {
        Self(Arc::new(Mutex::new(Gathered {
            outcome: Some((answer, Ok(start))),
            awaited: 0,
        })))
    }

    pub fn one_more<Part: 'static>(&self, add: fn(&mut T, Part)) -> Answer<Part> {
        let shared = self.0.clone();
        shared
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .awaited += 1;
        Answer::new(move |part| {
            let mut gathered = shared.lock().unwrap_or_else(PoisonError::into_inner);
            gathered.awaited -= 1;
            match (&mut gathered.outcome, part) {
                (Some((_, Ok(sum))), Ok(part)) => add(sum, part),
                (Some((_, sum @ Ok(_))), Err(error)) => *sum = Err(error),
                _ => {}
            }
        })
    }
}

impl<T> Drop for Gathered<T> {
    fn drop(&mut self) {
        if let Some((answer, sum)) = self.outcome.take() {
            answer.give(match self.awaited {
                0 => sum,
                _ => Err(EngineError::Stopped),
            });
        }
    }
}
