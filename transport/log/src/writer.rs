//! The thread that writes, and the few ways of waiting for it.

use std::cell::Cell;
use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::queue::{Entry, Kind, Lines, Queue};

/// Whoever logs an audit line waits for it, so that a crash just after a call's answer does not lose
/// it. All callers together wait no longer than this in a second, and not at all once a write has
/// taken as long.
const AUDIT_WAIT: Duration = Duration::from_millis(50);
/// At the end of a program: how long one write may take, and all of them.
const FINISH_WRITE: Duration = Duration::from_secs(1);
const FINISH_ALL: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    queue: Queue,
    /// What is being written, and since when.
    writing: Option<(Arc<Entry>, Instant)>,
    /// When the present second of audit waits began, and how much of them is used.
    audit_waits: Option<(Instant, Duration)>,
    has_thread: bool,
}

static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);
static SUBMITTED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

thread_local! {
    /// Set on the writing thread, which logs only to mark a gap: whether that line got out.
    static MARKED_GAP: Cell<Option<bool>> = const { Cell::new(None) };
}

/// How the log is doing.
#[derive(Clone, Copy, Debug)]
pub struct Health {
    /// Since the program started.
    pub dropped: Lines,
    /// How long stderr has been refusing the next line.
    pub stuck_for: Duration,
}

pub fn health() -> Health {
    let state = lock();
    Health {
        dropped: state.queue.dropped,
        stuck_for: state.stuck_for(),
    }
}

/// Call it before the program ends. It waits for as long as stderr takes lines, up to ten seconds,
/// and returns the audit lines that it has not taken.
pub fn finish() -> Vec<u8> {
    let (mut state, deadline) = (lock(), Instant::now() + FINISH_ALL);
    while state.is_busy() && state.stuck_for() < FINISH_WRITE && Instant::now() < deadline {
        state = wait(state, FINISH_WRITE / 10);
    }
    let mut unwritten = Vec::new();
    let first = state.writing.as_ref().map(|(entry, _)| Entry::clone(entry));
    let rest = std::iter::from_fn(|| state.queue.pop());
    for entry in first.into_iter().chain(rest) {
        match entry {
            Entry::Line(Kind::Audit, line) => unwritten.extend(line),
            Entry::Gap(Lines { audit: 1.., .. }) => unwritten.extend(b"audit lines were dropped\n"),
            _ => {}
        }
    }
    unwritten
}

pub(crate) fn start() {
    let mut state = lock();
    if !state.has_thread {
        state.has_thread = thread::Builder::new().name("log".into()).spawn(run).is_ok();
    }
}

pub(crate) fn wait_until_written(limit: Duration) {
    let _ = WRITTEN.wait_timeout_while(lock(), limit, |state| state.is_busy());
}

pub(crate) fn submit(kind: Kind, line: Vec<u8>) {
    if MARKED_GAP.get().is_some() {
        return MARKED_GAP.set(Some(write(&line)));
    }
    let mut state = lock();
    if !state.has_thread {
        drop(state);
        write(&line);
        return;
    }
    state.queue.push(kind, line);
    SUBMITTED.notify_one();
    if kind == Kind::Audit && state.stuck_for() < AUDIT_WAIT {
        let now = Instant::now();
        let waits = state.audit_waits;
        let waits = waits.filter(|(since, _)| now < *since + Duration::from_secs(1));
        let (since, used) = waits.unwrap_or((now, Duration::ZERO));
        let limit = AUDIT_WAIT.saturating_sub(used);
        let waited = WRITTEN.wait_timeout_while(state, limit, |state| state.is_busy());
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.audit_waits = Some((since, used + now.elapsed()));
    }
}

fn run() {
    // Lines that stderr failed to take, and of which it has yet to be told.
    let mut untold = Lines::default();
    MARKED_GAP.set(Some(false));
    loop {
        let entry = next();
        if let Entry::Gap(lines) = *entry {
            untold.ordinary += lines.ordinary;
            untold.audit += lines.audit;
        }
        if untold != Lines::default() && mark_gap(untold) {
            untold = Lines::default();
        }
        if let Entry::Line(kind, line) = &*entry
            && !write(line)
        {
            untold.count(*kind);
            lock().queue.dropped.count(*kind);
        }
    }
}

fn next() -> Arc<Entry> {
    let mut state = lock();
    state.writing = None;
    loop {
        if let Some(entry) = state.queue.pop().map(Arc::new) {
            state.writing = Some((entry.clone(), Instant::now()));
            return entry;
        }
        WRITTEN.notify_all();
        state = SUBMITTED
            .wait(state)
            .unwrap_or_else(PoisonError::into_inner);
    }
}

/// It goes through `tracing` to get the program's own format, and as an error to pass any filter.
fn mark_gap(lines: Lines) -> bool {
    tracing::error!(
        dropped_lines = lines.ordinary,
        dropped_audit_lines = lines.audit,
        "stderr was not read, so log lines are missing here"
    );
    MARKED_GAP.replace(Some(false)) == Some(true)
}

fn write(mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        match io::stderr().write(bytes).map_err(|error| error.kind()) {
            Ok(count @ 1..) => bytes = &bytes[count..],
            Err(ErrorKind::Interrupted) => {}
            // Whoever shares stderr may have made it non-blocking.
            Err(ErrorKind::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => return false,
        }
    }
    true
}

impl State {
    fn is_busy(&self) -> bool {
        self.writing.is_some() || !self.queue.is_empty()
    }

    fn stuck_for(&self) -> Duration {
        let since = self.writing.as_ref().map(|(_, since)| since.elapsed());
        since.unwrap_or_default()
    }
}

fn lock() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn wait(state: MutexGuard<'static, State>, limit: Duration) -> MutexGuard<'static, State> {
    let waited = WRITTEN.wait_timeout(state, limit);
    waited.unwrap_or_else(PoisonError::into_inner).0
}
