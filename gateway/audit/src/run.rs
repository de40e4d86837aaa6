//! Numbers the lines of one run of the gateway, and links each run to the one before.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::SystemTime;

use crate::{Line, action};

/// In the store's folder: the latest run's ID and, once it has stopped, when that was.
const FILE: &str = "audit.run";

static ORIGIN: OnceLock<Origin> = OnceLock::new();
static LATEST: Mutex<Latest> = Mutex::new(Latest { seq: 0, ms: None });

pub(crate) struct Origin {
    pub run: String,
    pub gateway: Option<String>,
}

struct Latest {
    seq: u64,
    ms: Option<u64>,
}

/// Where the lines of one action stand in their run.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub origin: &'static Origin,
    pub first_seq: u64,
    pub at_ms: u64,
    /// The time of the line before, which tells whether a gap reaches past a backup.
    pub prev_ms: Option<u64>,
}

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
        latest().ms = words.next().and_then(|stopped| stopped.parse().ok());
        ORIGIN.get_or_init(|| Origin::new(gateway));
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

impl Origin {
    fn new(gateway: Option<&str>) -> Self {
        Self {
            run: format!("{:016x}", rand::random::<u64>()),
            gateway: gateway.map(str::to_owned),
        }
    }
}

/// Takes numbers for `lines` lines. They are written with no lock held, so that a long list holds up
/// no other action, and may therefore reach the log out of order. Time never runs back in a run.
pub(crate) fn reserve(lines: u64) -> Position {
    let mut latest = latest();
    let prev_ms = latest.ms;
    let now_ms = unix_ms(SystemTime::now());
    // The run before may have had a clock that was ahead.
    let floor_ms = prev_ms.filter(|_| latest.seq > 0);
    let at_ms = now_ms.max(floor_ms.unwrap_or(0));
    let first_seq = latest.seq + 1;
    (latest.seq, latest.ms) = (latest.seq + lines, Some(at_ms));
    Position {
        origin: ORIGIN.get_or_init(|| Origin::new(None)),
        first_seq,
        at_ms,
        prev_ms,
    }
}

pub(crate) fn unix_ms(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_millis() as u64
}

fn latest() -> MutexGuard<'static, Latest> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}

fn own_line(action: &str) -> Line<'_> {
    Line {
        who: "rekeyd",
        action,
        result: "ok",
        ..Line::default()
    }
}
