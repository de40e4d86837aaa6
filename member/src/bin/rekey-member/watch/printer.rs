//! Prints beside the work, so that a reader who stalls cannot keep a key file from being replaced.

use std::time::Duration;

use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinHandle;

use crate::failure::Failure;
use crate::print;

/// Beyond this many, the oldest lines that wait are dropped.
const MAX_LINES: usize = 1024;
const LONGEST_DRAIN: Duration = Duration::from_secs(2);

pub struct Printer {
    lines: broadcast::Sender<String>,
    task: JoinHandle<Result<(), Failure>>,
}

impl Printer {
    pub fn start() -> Self {
        let (lines, mut waiting) = broadcast::channel::<String>(MAX_LINES);
        let task = tokio::spawn(async move {
            let mut stdout = tokio::io::stdout();
            loop {
                match waiting.recv().await {
                    Ok(line) if print(&mut stdout, line.as_bytes()).await? => {}
                    Err(RecvError::Lagged(lines)) => {
                        tracing::warn!("stdout was not read in time: {lines} lines are left out")
                    }
                    Ok(_) | Err(RecvError::Closed) => return Ok(()),
                }
            }
        });
        Self { lines, task }
    }

    pub fn print(&self, line: String) {
        let _ = self.lines.send(line);
    }

    /// Ends when the reader has gone, or stdout fails.
    pub async fn closed(&mut self) -> Result<(), Failure> {
        (&mut self.task).await.unwrap_or(Ok(()))
    }

    pub async fn drain(self) {
        drop(self.lines);
        let _ = tokio::time::timeout(LONGEST_DRAIN, self.task).await;
    }
}
