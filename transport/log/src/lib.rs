//! Writes log lines to stderr without holding up whoever logs them.
//!
//! Lines wait in memory for a thread that does nothing but write. When they do not fit, or stderr
//! fails, they are counted, and a warning stands in their place once stderr works again.
//!
//! This crate is a part of rekeyd's programs, and has no stable interface.

#![forbid(unsafe_code)]

mod queue;
mod writer;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};
use std::time::Duration;

use tracing::Metadata;
use tracing_subscriber::fmt::MakeWriter;

use queue::Kind;
pub use queue::Lines;
pub use writer::{Health, finish, health};

/// Events of this target are audit lines. They have room of their own, and [`finish`] hands back
/// those that were never written.
pub const AUDIT: &str = "audit";

/// The writer to give to `tracing_subscriber`.
pub struct Stderr(());

impl Stderr {
    /// Also sends panics' messages this way, so that a stuck stderr cannot keep a program from ending.
    pub fn start() -> Self {
        writer::start();
        std::panic::set_hook(Box::new(|panic| {
            let thread = std::thread::current();
            let (name, trace) = (thread.name().unwrap_or("unnamed"), Backtrace::capture());
            write(format!("thread '{name}' {panic}\n").into_bytes());
            if trace.status() == BacktraceStatus::Captured {
                write(format!("{trace}\n").into_bytes());
            }
            writer::wait_until_written(Duration::from_secs(1));
        }));
        Self(())
    }
}

/// Queues bytes for stderr as they are. Before [`Stderr::start`] it writes them itself.
pub fn write(bytes: Vec<u8>) {
    writer::submit(Kind::Ordinary, bytes);
}

/// One event, which is queued when this is dropped.
pub struct Line(Kind, Vec<u8>);

impl MakeWriter<'_> for Stderr {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line(Kind::Ordinary, Vec::new())
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Line {
        match event.target() {
            AUDIT => Line(Kind::Audit, Vec::new()),
            _ => self.make_writer(),
        }
    }
}

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        writer::submit(self.0, std::mem::take(&mut self.1));
    }
}
