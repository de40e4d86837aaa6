//! Runs the `--exec` command, once at a time, without holding up the keys.
//!
//! The command reaches the shell exactly as it was given. Facts go in the environment, and the key
//! on stdin, since other users can read a command line.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rekey_member::Key;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinHandle;
use zeroize::Zeroizing;

use crate::cli::Watch;

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// A key that has waited this long for its turn is skipped, if a later notice waits too.
const STALE_AFTER: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 256;
/// The command's output may stay open after it has ended, in a process that it has started.
const LAST_OUTPUT_TIME: Duration = Duration::from_millis(50);
const MAX_LINE_BYTES: u64 = 16 << 10;

#[derive(Clone)]
pub enum Notice {
    Key {
        key: Key,
        exported: Zeroizing<Vec<u8>>,
    },
    Expired {
        epoch: u64,
    },
    Ended,
}

pub struct Hook {
    notices: broadcast::Sender<Notice>,
    task: JoinHandle<()>,
}

struct Runner {
    command: OsString,
    group: String,
    key_file: PathBuf,
}

impl Hook {
    pub fn start(arguments: &Watch) -> Option<Self> {
        let runner = Runner {
            command: arguments.exec.clone()?,
            group: arguments.membership.group.as_str().to_owned(),
            key_file: arguments.key_file.clone().unwrap_or_default(),
        };
        let (notices, waiting) = broadcast::channel(MAX_WAITING);
        Some(Self {
            notices,
            task: tokio::spawn(runner.serve(waiting)),
        })
    }

    pub fn notify(&self, notice: Notice) {
        let _ = self.notices.send(notice);
    }

    /// Waits until the last notice has been dealt with.
    pub async fn finish(self) {
        drop(self.notices);
        let _ = self.task.await;
    }
}

impl Runner {
    async fn serve(self, mut waiting: broadcast::Receiver<Notice>) {
        let mut skipped = 0;
        loop {
            match waiting.recv().await {
                Err(RecvError::Closed) => return,
                Err(RecvError::Lagged(count)) => skipped += count,
                Ok(Notice::Key { key, .. })
                    if key.arrived_at().elapsed() > STALE_AFTER && !waiting.is_empty() =>
                {
                    skipped += 1
                }
                Ok(notice) => {
                    if skipped > 0 {
                        tracing::warn!(
                            "--exec is slower than the rekeying: skipped {skipped} keys"
                        );
                        skipped = 0;
                    }
                    match self.run(&notice).await {
                        Ok(status) if status.success() => {}
                        Ok(status) => tracing::warn!("--exec failed: {status}"),
                        Err(error) => tracing::warn!("--exec failed: {error}"),
                    }
                }
            }
        }
    }

    async fn run(&self, notice: &Notice) -> io::Result<ExitStatus> {
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(&self.command).process_group(0);
        // Our stdout is for JSON lines alone, and our stderr would hold it up if nothing read that.
        let (output, outlet) = io::pipe()?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        command.stdin(Stdio::piped()).stdout(outlet.try_clone()?);
        command.stderr(outlet);
        command
            .env("REKEY_GROUP", &self.group)
            .env("REKEY_KEY_FILE", &self.key_file);
        let mut input: &[u8] = &[];
        match notice {
            Notice::Key { key, exported } => {
                input = exported;
                let active_in = key.active_at().saturating_duration_since(Instant::now());
                command
                    .env("REKEY_EVENT", "key")
                    .env("REKEY_EPOCH", key.epoch().to_string())
                    .env("REKEY_FINGERPRINT", key.fingerprint().to_string())
                    .env("REKEY_ACTIVE_IN_MS", active_in.as_millis().to_string())
            }
            Notice::Expired { epoch } => command
                .env("REKEY_EVENT", "expired")
                .env("REKEY_EPOCH", epoch.to_string()),
            Notice::Ended => command.env("REKEY_EVENT", "ended"),
        };
        let mut running = Running(command.spawn()?);
        drop(command);
        let logged = tokio::spawn(copy_to_log(output));
        let finished = tokio::time::timeout(TIME_LIMIT, async {
            if let Some(mut stdin) = running.0.stdin.take() {
                // A command that has no use for the key need not read it.
                let _ = stdin.write_all(input).await;
            }
            running.0.wait().await
        });
        let finished = finished.await;
        drop(running);
        let _ = tokio::time::timeout(LAST_OUTPUT_TIME, logged).await;
        finished.map_err(|_| io::Error::other(format!("it was killed after {TIME_LIMIT:?}")))?
    }
}

async fn copy_to_log(output: pipe::Receiver) {
    let mut output = BufReader::new(output);
    loop {
        let (mut line, mut rest) = (Vec::new(), (&mut output).take(MAX_LINE_BYTES));
        match rest.read_until(b'\n', &mut line).await {
            Ok(1..) => rekey_log::write(line),
            _ => return,
        }
    }
}

/// Kills a shell that has not finished, and what it started.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // There is an ID only until the child is reaped, so it cannot be a stranger's.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
