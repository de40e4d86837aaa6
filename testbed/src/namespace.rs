//! One network namespace: made with a unique name, entered by threads and commands, then removed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

pub(crate) struct Namespace {
    pub(crate) name: String,
}

impl Namespace {
    pub(crate) fn create() -> Result<Namespace, String> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        // The clock keeps the name clear of one left behind by a killed process with the same id.
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let name = format!(
            "rekey-{}-{}-{:x}",
            std::process::id(),
            MADE.fetch_add(1, Ordering::Relaxed),
            now.unwrap_or_default().subsec_micros(),
        );
        output(Command::new("ip").args(["netns", "add", &name]))?;
        Ok(Namespace { name })
    }

    /// Runs `work` on a new thread that has entered the namespace.
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/var/run/netns/{}", self.name)).expect("open namespace");
        let inside = || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network))
                .expect("enter namespace");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    /// `ip` replaces itself with the program, so the child's id is the program's.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line, split at spaces, that must succeed, and returns its stdout.
    pub(crate) fn execute(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a program's name"));
        command.args(words);
        self.run(|| output(&mut command))
            .unwrap_or_else(|cause| panic!("{cause}"))
    }

    /// Sets one of the namespace's own settings under `/proc/sys/net`, if the kernel has it.
    pub(crate) fn set(&self, setting: &str, value: &str) {
        let _ = self.run(|| fs::write(format!("/proc/sys/net/{setting}"), value));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if let Err(cause) = output(Command::new("ip").args(["netns", "delete", &self.name])) {
            eprintln!("{cause}");
        }
    }
}

fn output(command: &mut Command) -> Result<String, String> {
    let output = command
        .output()
        .map_err(|error| format!("cannot start {command:?}: {error}"))?;
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?} failed: {}", stderr.trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
