//! Child processes that cannot outlive their test, with output read line by line.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::fs::OFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::wait::{PATIENCE, poll};

/// Bytes that no program under test logs, and that [`Process::block_stderr`] puts in its pipe.
const STOP_READING: u8 = 1;
const FILLER: u8 = 2;

/// The path of one of the workspace's programs, built with the same profile as the running test.
#[track_caller]
pub fn program(name: &str) -> PathBuf {
    let test = env::current_exe().expect("the path of the running test");
    let mut beside = test.ancestors().skip(1).take(2).map(|dir| dir.join(name));
    match beside.find(|path| path.is_file()) {
        Some(path) => path,
        None => panic!("{name} is not built: run `cargo build --bin {name}` first"),
    }
}

/// A running child, killed when dropped. If the test is failing, its stderr is printed then.
pub struct Process {
    pub stdout: Lines,
    pub stderr: Lines,
    stdin: Option<ChildStdin>,
    child: Child,
    command: String,
}

impl Process {
    /// Starts `command` with all three standard streams piped.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Process {
        Self::spawn_printing_to(command, Stdio::piped())
    }

    /// As [`Self::spawn`], but [`Self::stdout`] stays empty unless `stdout` is piped.
    #[track_caller]
    pub fn spawn_printing_to(command: &mut Command, stdout: Stdio) -> Process {
        let piped = command
            .stdin(Stdio::piped())
            .stdout(stdout)
            .stderr(Stdio::piped());
        let mut child = match piped.spawn() {
            Ok(child) => child,
            Err(error) => panic!("cannot start {command:?}: {error}"),
        };
        Process {
            stdout: child
                .stdout
                .take()
                .map_or_else(|| Lines::follow(std::io::empty()), Lines::follow),
            stderr: Lines::follow(child.stderr.take().expect("piped above")),
            stdin: child.stdin.take(),
            child,
            command: format!("{command:?}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Writes `line` and a newline to the child's stdin.
    #[track_caller]
    pub fn write_line(&mut self, line: &str) {
        let stdin = self.stdin.as_mut().expect("stdin is still open");
        stdin
            .write_all(format!("{line}\n").as_bytes())
            .expect("the child reads its stdin");
    }

    pub fn close_stdin(&mut self) {
        self.stdin = None;
    }

    /// Sends a signal to the child, which must still be running.
    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once a child has been reaped, its id may belong to a stranger.
        assert_eq!(self.exit_status(), None, "{} has ended", self.command);
        kill_process(Pid::from_child(&self.child), signal).expect("signal our own child");
    }

    /// Stops reading the child's stderr, and fills the pipe so that its next write would block.
    #[track_caller]
    pub fn block_stderr(&mut self) {
        let mut pipe = File::options();
        pipe.write(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32);
        let path = format!("/proc/{}/fd/2", self.id());
        let mut pipe = pipe.open(path).expect("open our own child's stderr");
        while pipe.write(&[STOP_READING, b'\n']).is_err() {
            thread::yield_now();
        }
        let stopped = self.stderr.stops.recv_timeout(PATIENCE);
        self.stderr.stopped = Some(stopped.expect("the reader stops"));
        for filler in [&[FILLER; 4096][..], &[FILLER]] {
            while pipe.write(filler).is_ok() {}
        }
    }

    /// Ends [`Self::block_stderr`].
    pub fn unblock_stderr(&mut self) {
        self.stderr.stopped = None;
    }

    /// How the child ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("wait for our own child")
    }

    /// Waits for the child to end. Panics after [`PATIENCE`].
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        match poll(|| self.exit_status()) {
            Some(status) => status,
            None => panic!("{} still runs after {PATIENCE:?}", self.command),
        }
    }

    /// Sends SIGTERM and waits for the child to end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.unblock_stderr();
        if thread::panicking() {
            self.stderr.read_for(Duration::from_secs(1));
            let stderr = self.stderr.seen.join("\n");
            eprintln!("--- stderr of {}\n{stderr}", self.command);
        }
    }
}

/// One output stream of a child. A thread drains it, so the child never blocks on a full pipe.
pub struct Lines {
    incoming: Receiver<String>,
    seen: Vec<String>,
    /// The thread sends one of these when it stops reading, and goes on once that is dropped.
    stops: Receiver<Sender<()>>,
    stopped: Option<Sender<()>>,
}

impl Lines {
    fn follow(stream: impl Read + Send + 'static) -> Lines {
        let (lines, incoming) = mpsc::channel();
        let (stop, stops) = mpsc::channel();
        thread::spawn(move || {
            for mut line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
                line.drain(..line.iter().take_while(|&&byte| byte == FILLER).count());
                if line == [STOP_READING] {
                    let (stopped, dropped) = mpsc::channel();
                    let _ = stop.send(stopped);
                    let _ = dropped.recv();
                    continue;
                }
                let _ = lines.send(String::from_utf8_lossy(&line).into_owned());
            }
        });
        Lines {
            incoming,
            seen: Vec::new(),
            stops,
            stopped: None,
        }
    }

    /// The next line, or `None` if the stream ends or `timeout` passes first.
    pub fn line_within(&mut self, timeout: Duration) -> Option<String> {
        let line = self.incoming.recv_timeout(timeout).ok()?;
        self.seen.push(line.clone());
        Some(line)
    }

    /// The next line. Panics if the stream ends or [`PATIENCE`] passes first.
    #[track_caller]
    pub fn line(&mut self) -> String {
        self.line_containing("")
    }

    /// Skips to the next line that contains `text`. Panics as [`Lines::line`] does.
    #[track_caller]
    pub fn line_containing(&mut self, text: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        while let Some(line) = self.line_before(deadline) {
            if line.contains(text) {
                return line;
            }
        }
        panic!("no line with {text:?} came; saw:\n{}", self.seen.join("\n"));
    }

    /// The lines not yet read, up to the end of the stream. For a child that has ended or will.
    pub fn rest(&mut self) -> Vec<String> {
        self.read_for(PATIENCE)
    }

    /// Every line so far, whether read before or not. Does not wait.
    pub fn so_far(&mut self) -> &[String] {
        self.seen.extend(self.incoming.try_iter());
        &self.seen
    }

    fn read_for(&mut self, time: Duration) -> Vec<String> {
        let deadline = Instant::now() + time;
        std::iter::from_fn(|| self.line_before(deadline)).collect()
    }

    fn line_before(&mut self, deadline: Instant) -> Option<String> {
        self.line_within(deadline.checked_duration_since(Instant::now())?)
    }
}
