//! The first and last lines of a run of the gateway, which link it to the one before.

use std::fs;
use std::path::{Path, PathBuf};

use crate::numbering::{self, Position, reserve};
use crate::{Line, action};

/// In the store's folder: the latest run's ID and, once it has stopped, when that was.
const FILE: &str = "audit.run";

/// One run of the gateway. Once it has begun, dropping it writes the run's last line.
pub struct Run {
    file: PathBuf,
    previous: Option<String>,
    /// Kept for the first line, until that is written.
    first: Option<Position>,
}

impl Run {
    /// Comes before any line, and writes nothing. `gateway` is the name in a cluster.
    pub fn prepare(folder: &Path, gateway: Option<&str>) -> Self {
        let file = folder.join(FILE);
        let noted = rekey_text::files::read(&file, 64).unwrap_or_default();
        let mut words = str::from_utf8(&noted)
            .unwrap_or_default()
            .split_whitespace();
        let previous = words
            .next()
            .filter(|run| u64::from_str_radix(run, 16).is_ok());
        numbering::prepare(
            gateway,
            words.next().and_then(|stopped| stopped.parse().ok()),
        );
        Self {
            file,
            previous: previous.map(str::to_owned),
            first: Some(reserve(1)),
        }
    }

    /// Writes the first line. If the folder cannot be written, the next run is not linked to this.
    pub fn begin(&mut self) {
        if let Some(first) = self.first.take() {
            own_line(action::START).write_at(|_| first, self.previous.as_deref());
            let _ = fs::write(&self.file, format!("{}\n", first.origin.run));
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.first.is_none() {
            let last = reserve(1);
            own_line(action::STOP).write_at(|_| last, None);
            let _ = fs::write(&self.file, format!("{} {}\n", last.origin.run, last.at_ms));
        }
    }
}

fn own_line(action: &str) -> Line<'_> {
    Line {
        who: "rekeyd",
        action,
        result: "ok",
        ..Line::default()
    }
}
