//! The soak test's members: half run `pipe` and talk, and half run `watch`.

use std::time::Duration;

use rekey_testbed::{Clocks, Host, Process};

use super::faults::Machine;
use crate::hosts::number;
use crate::site::Site;

pub const MEMBERS: usize = 20;
const PIPES: usize = MEMBERS / 2;

pub struct Member<'a> {
    pub process: Process,
    pub host: &'a Host,
    clocks: Clocks,
    place: usize,
    /// The latest round that a pipe has heard of from each other one.
    heard: [u64; PIPES],
    /// The latest epoch that a `watch` got by multicast, and by any means.
    multicast_epoch: u64,
    epoch: u64,
    says_multicast_is_silent: bool,
}

pub fn name(place: usize) -> String {
    format!("member-{place}")
}

impl<'a> Member<'a> {
    pub fn start(site: &Site, host: &'a Host, place: usize) -> Self {
        let verb = if place < PIPES { "pipe" } else { "watch" };
        let (mut command, clocks) = (site.agent(Some(host), verb, &name(place)), Clocks::new());
        if place.is_multiple_of(2) {
            command.args(["--interface", Host::INTERFACE]);
        }
        Self {
            process: Process::spawn(clocks.govern(&mut command)),
            host,
            clocks,
            place,
            heard: [0; PIPES],
            multicast_epoch: 0,
            epoch: 0,
            says_multicast_is_silent: false,
        }
    }

    pub fn machine(&mut self) -> Machine<'_> {
        Machine {
            host: self.host,
            clocks: &self.clocks,
            process: &mut self.process,
        }
    }

    /// Gives a pipe a line to send, and takes in what the program has printed.
    pub fn exchange(&mut self, round: u64) {
        let place = self.place;
        assert_eq!(self.process.exit_status(), None, "member {place} has ended");
        if place < PIPES {
            let line = format!("{{\"from\":{place},\"round\":{round}}}");
            self.process.write_line(&line);
        }
        while let Some(line) = self.process.stdout.line_within(Duration::ZERO) {
            if place < PIPES {
                // After a stall, a lost datagram may take part of a line with it.
                if line.starts_with('{') && line.ends_with('}') && line.matches(':').count() == 2 {
                    self.heard[number(&line, "from") as usize] = number(&line, "round");
                }
                continue;
            }
            let before = std::mem::replace(&mut self.epoch, number(&line, "epoch"));
            assert!(before <= self.epoch, "member {place} went back: {line}");
            if line.contains("multicast") {
                self.multicast_epoch = self.epoch;
            }
        }
        while let Some(line) = self.process.stderr.line_within(Duration::ZERO) {
            self.says_multicast_is_silent |= line.contains("does not arrive");
            self.says_multicast_is_silent &= !line.contains("multicast arrives again");
        }
    }

    /// Whether it has had, by multicast, this round's data or a key later than `epoch`.
    pub fn has_recovered(&self, round: u64, epoch: u64) -> bool {
        let mut others = (0..PIPES).filter(|&other| other != self.place);
        !self.says_multicast_is_silent
            && match self.place < PIPES {
                true => others.all(|other| self.heard[other] == round),
                false => self.multicast_epoch > epoch,
            }
    }
}
