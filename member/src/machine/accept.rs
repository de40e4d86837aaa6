//! Sorts each datagram by kind, verifies it, and hands it to the part of the machine it concerns.

use std::time::Instant;

use rekey_keytree::Epoch;
use rekey_wire::catch_up::Answer;
use rekey_wire::{Head, Heartbeat, Kind, Packet, Prefix, WireError};

use super::{Dropped, Event, Machine, Via};

impl Machine {
    pub(super) fn accept(&mut self, datagram: &[u8], now: Instant) -> Result<(), Dropped> {
        let Prefix { kind, group, epoch } = Prefix::parse(datagram)?;
        if group != self.group {
            return Err(Dropped::OtherGroup);
        }
        match kind {
            Kind::CatchUpRequest | Kind::Sealed => Err(Dropped::Malformed),
            _ if self.keyring.is_none() => Err(Dropped::Unneeded),
            Kind::CatchUpReply | Kind::CatchUpRefusal => self.accept_answer(datagram, now),
            _ if self.liveness.is_disowned(epoch) => Err(Dropped::Replayed),
            Kind::Notice => self.accept_notice(datagram, now),
            Kind::Heartbeat => self.accept_heartbeat(epoch, datagram, now),
            _ if epoch < self.epoch => Err(Dropped::Replayed),
            _ if epoch == self.epoch => Err(Dropped::Unneeded),
            Kind::Head if self.inbox.has_head(epoch) => Err(Dropped::Unneeded),
            Kind::Head => self.accept_head(datagram, now),
            Kind::Data | Kind::Parity => {
                if epoch == self.epoch.next() && self.inbox.has_head(epoch) {
                    self.liveness.packet(now);
                }
                if self
                    .inbox
                    .add_packet(Packet::parse(datagram)?, &mut self.counters)?
                {
                    self.follow(now);
                }
                Ok(())
            }
        }
    }

    fn accept_head(&mut self, datagram: &[u8], now: Instant) -> Result<(), Dropped> {
        let head = Head::verify(datagram, &self.gateway_key)?;
        self.height = self.height.max(head.info.height);
        self.packet_bytes = Some(head.layout.packet_bytes());
        self.counters.needed += 1;
        self.inbox.add_head(&head, &mut self.counters);
        let (was_quiet, was_polling) = (self.liveness.is_quiet(now), self.liveness.is_polling());
        self.liveness.head(head.info.epoch, self.epoch, now);
        self.heard_multicast(was_quiet, was_polling);
        self.follow(now);
        Ok(())
    }

    fn accept_heartbeat(
        &mut self,
        epoch: Epoch,
        datagram: &[u8],
        now: Instant,
    ) -> Result<(), Dropped> {
        // While an epoch is being sent, heartbeats still name the one before it.
        if epoch.next() < self.epoch {
            return Err(Dropped::Replayed);
        }
        let heartbeat = Heartbeat::verify(datagram, &self.gateway_key)?;
        self.height = self.height.max(heartbeat.height);
        let (was_quiet, was_polling) = (self.liveness.is_quiet(now), self.liveness.is_polling());
        self.liveness.heartbeat(&heartbeat, self.epoch, now)?;
        self.heard_multicast(was_quiet, was_polling);
        Ok(())
    }

    fn heard_multicast(&mut self, was_quiet: bool, was_polling: bool) {
        if was_polling {
            self.emit(Event::MulticastRestored);
        }
        if was_quiet && !self.evicted {
            // The network is back, so a back-off that grew while it was gone no longer applies.
            self.stop_recovery();
        }
    }

    fn accept_answer(&mut self, datagram: &[u8], now: Instant) -> Result<(), Dropped> {
        let asked = self
            .query
            .as_mut()
            .filter(|asked| asked.may_be_answered(now));
        let asked = asked.ok_or(Dropped::Replayed)?;
        let answer = asked.query.open(datagram, &self.gateway_key);
        // Only one who saw the request can answer it, so the signing key may have been rotated.
        if matches!(answer, Err(WireError::Signature)) && !asked.refused && !self.evicted {
            asked.refused = true;
            self.recovery.skip_to_enrolment(now);
        }
        let (answer, question) = (answer?, asked.question);
        self.tally.catch_up_answered();
        match answer {
            Answer::Current(standing) if standing.epoch < self.epoch => {
                self.answer_overtaken(&standing, question, now)
            }
            Answer::Current(standing) => {
                self.counters.catch_ups += u64::from(standing.epoch > self.epoch);
                self.take_standing(standing, Via::CatchUp, question, now);
            }
            Answer::TooShort { height } => {
                (self.height, self.query) = (height, None);
                self.recovery.ask_again(now);
            }
            // Whoever saw the request can have this signed, by sending a spoilt copy. So it is
            // heeded once, and the real answer is still taken.
            Answer::NotRecognised if asked.refused => return Err(Dropped::Replayed),
            Answer::NotRecognised => {
                asked.refused = true;
                if !self.evicted {
                    self.recovery.skip_to_enrolment(now);
                }
            }
        }
        Ok(())
    }
}

impl From<WireError> for Dropped {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Truncated => Self::Truncated,
            WireError::Signature => Self::Forged,
            WireError::OtherRequest => Self::Replayed,
            _ => Self::Malformed,
        }
    }
}
