//! The two ends of an answer that is still to come.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use crate::EngineError;

/// The answer to a call that has been made. Await it, or [`wait`](Self::wait) on a plain thread.
/// Dropping it does not take the call back.
#[derive(Debug)]
#[must_use = "the call may fail"]
pub struct Pending<T>(oneshot::Receiver<Result<T, EngineError>>);

impl<T: Send + 'static> Pending<T> {
    pub(crate) fn new() -> (Self, Answer<T>) {
        let (sender, receiver) = oneshot::channel();
        (
            Self(receiver),
            Answer::new(|result| drop(sender.send(result))),
        )
    }

    /// Blocks. Not for async code.
    pub fn wait(self) -> Result<T, EngineError> {
        self.0.blocking_recv().unwrap_or(Err(EngineError::Stopped))
    }

    /// The answer, the first time that it is there.
    pub fn try_take(&mut self) -> Option<Result<T, EngineError>> {
        match self.0.try_recv() {
            Ok(result) => Some(result),
            Err(oneshot::error::TryRecvError::Empty) => None,
            Err(oneshot::error::TryRecvError::Closed) => Some(Err(EngineError::Stopped)),
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, EngineError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0)
            .poll(context)
            .map(|sent| sent.unwrap_or(Err(EngineError::Stopped)))
    }
}

/// Where a call's result goes. Dropping it tells the caller that the engine has stopped.
pub(crate) struct Answer<T>(Box<dyn FnOnce(Result<T, EngineError>) + Send>);

impl<T> Answer<T> {
    pub fn new(deliver: impl FnOnce(Result<T, EngineError>) + Send + 'static) -> Self {
        Self(Box::new(deliver))
    }

    /// For work that nobody waits for.
    pub fn ignored() -> Self {
        Self::new(|_| {})
    }

    pub fn give(self, result: Result<T, EngineError>) {
        (self.0)(result);
    }
}
