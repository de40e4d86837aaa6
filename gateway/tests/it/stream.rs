//! Numbered lines that one `rekey-member pipe` seals and another opens, for as long as a test runs.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rekey_testbed::{Gateway, Process, program, wait_until};

const PAUSE: Duration = Duration::from_millis(10);

pub struct Stream {
    receiver: Process,
    stop: mpsc::Sender<()>,
    /// Gives the sending process, and how many lines it was given.
    sender: JoinHandle<(Process, usize)>,
}

impl Stream {
    /// Between two new members of `group`.
    pub fn start(gateway: &Gateway, group: &str) -> Self {
        gateway.ctl(&format!("member add {group} sender receiver"));
        let [receiver, mut sender] = ["receiver", "sender"].map(|name| {
            let mut pipe = Command::new(program("rekey-member"));
            pipe.args(["pipe", "--group", group, "--credential"]);
            let mut pipe = Process::spawn(pipe.arg(gateway.credential(name)));
            pipe.stderr.line_containing("piping through");
            pipe
        });
        let (stop, stopped) = mpsc::channel();
        let sender = thread::spawn(move || {
            let mut lines = 0;
            while stopped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                sender.write_line(&lines.to_string());
                lines += 1;
            }
            (sender, lines)
        });
        Self {
            receiver,
            stop,
            sender,
        }
    }

    /// Waits for some more lines to arrive.
    #[track_caller]
    pub fn wait_for_more(&mut self) {
        let before = self.receiver.stdout.so_far().len();
        wait_until("the stream to go on", || {
            self.receiver.stdout.so_far().len() > before + 10
        });
    }

    /// Panics unless every line has arrived, once.
    #[track_caller]
    pub fn assert_nothing_lost(mut self) {
        drop(self.stop);
        let (_sender, lines) = self.sender.join().expect("the sender kept running");
        let arrived = &mut self.receiver.stdout;
        let last = (lines - 1).to_string();
        wait_until("the last line", || arrived.so_far().contains(&last));
        let numbers: BTreeSet<usize> = (arrived.so_far().iter())
            .map(|line| line.parse().unwrap())
            .collect();
        let lost: Vec<_> = (0..lines).filter(|n| !numbers.contains(n)).collect();
        assert_eq!(lost, [0; 0], "of {lines} lines");
        assert_eq!(arrived.so_far().len(), lines);
    }
}
