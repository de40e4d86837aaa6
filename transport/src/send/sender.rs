//! The gateway's sender: cuts bursts into pieces, paces them, and picks the transport for them.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use super::backend::Backend;
use super::pacer::Pacer;
use super::settings::check_rate;
use crate::{Burst, Error, Interface, Link, SendSettings, Sent, Transport};

/// The most pieces that a transport is given at once.
const MAX_BATCH: usize = 64;
/// How long a link that was found working is taken to be so.
const LINK_TRUSTED_FOR: Duration = Duration::from_millis(100);

/// Sends multicast packets. It blocks and stays on the thread that opened it, so give it a thread
/// of its own, outside any tokio runtime.
pub struct Sender {
    settings: SendSettings,
    /// Closed by an error and opened afresh by the next send, which finds a replaced interface.
    backend: Option<Backend>,
    in_use: (Transport, &'static str),
    /// The link when it last worked, and until when that need not be checked.
    link: Option<(Link, Instant)>,
    pacer: Pacer,
    opened: Instant,
    batch: VecDeque<Burst>,
}

impl Sender {
    /// Checks the settings and opens their transport.
    pub fn open(settings: &SendSettings) -> Result<Sender, Error> {
        let backend = Backend::open(settings, &settings.check()?)?;
        Ok(Sender {
            settings: settings.clone(),
            in_use: (backend.transport(), backend.name()),
            backend: Some(backend),
            link: Link::named(&settings.interface)
                .ok()
                .map(|link| (link, Instant::now())),
            pacer: Pacer::new(settings.rate_bits_per_second),
            opened: Instant::now(),
            batch: VecDeque::with_capacity(MAX_BATCH),
        })
    }

    /// Hands every packet to the kernel, in order, no faster than the rate cap.
    ///
    /// A full buffer or device queue is waited out, for up to two seconds without progress.
    /// Whatever the outcome, no clone of a buffer is kept. A malformed burst fails the call before
    /// anything is sent. After any other error some packets may have gone, and the sender can be
    /// used again.
    pub fn send(&mut self, bursts: &[Burst]) -> Result<Sent, Error> {
        let mut sent = Sent::default();
        for burst in bursts {
            burst.check(&self.settings)?;
            sent.packets += burst.packets() as u64;
            sent.bytes += burst.range.len() as u64;
        }
        let quantum = self.pacer.quantum_bytes();
        let mut batch_bytes = 0;
        for piece in bursts.iter().flat_map(|burst| burst.pieces(quantum)) {
            if self.batch.len() == MAX_BATCH || batch_bytes + piece.range.len() > quantum {
                self.send_batch(batch_bytes)?;
                batch_bytes = 0;
            }
            batch_bytes += piece.wire_bytes();
            self.batch.push_back(piece);
        }
        self.send_batch(batch_bytes)?;
        Ok(sent)
    }

    /// Fails if what is sent would not leave the host, which [`Self::send`] cannot tell. If the
    /// link has changed, the transport is chosen and opened afresh. Most calls cost nothing.
    pub fn check_link(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        if self.link.is_none_or(|(_, until)| until <= now) {
            let link = Link::for_sending(&self.settings.interface, self.settings.family)?;
            let before = self.link.replace((link, now + LINK_TRUSTED_FOR));
            if before.is_some_and(|(before, _)| before != link) {
                self.backend = None;
            }
        }
        Ok(())
    }

    /// Changes or lifts the rate cap.
    pub fn set_rate(&mut self, bits_per_second: Option<u64>) -> Result<(), Error> {
        check_rate(bits_per_second)?;
        if bits_per_second != self.settings.rate_bits_per_second {
            self.settings.rate_bits_per_second = bits_per_second;
            self.pacer = Pacer::new(bits_per_second);
        }
        Ok(())
    }

    /// The transport in use now; never [`Transport::Auto`].
    pub fn transport(&self) -> Transport {
        self.in_use.0
    }

    /// The same for people: `uring`, `plain`, `xdp (copy)` or `xdp (zero-copy)`.
    pub fn name(&self) -> &'static str {
        self.in_use.1
    }

    fn send_batch(&mut self, wire_bytes: usize) -> Result<(), Error> {
        if self.batch.is_empty() {
            return Ok(());
        }
        thread::sleep(self.pacer.reserve(self.opened.elapsed(), wire_bytes));
        let outcome = self.transmit();
        self.batch.clear();
        outcome
    }

    fn transmit(&mut self) -> Result<(), Error> {
        let settings = &self.settings;
        let mut backend = match self.backend.take() {
            Some(backend) => backend,
            None => Backend::open(settings, &Interface::named(&settings.interface)?)?,
        };
        backend.send(settings, &mut self.batch)?;
        self.in_use = (backend.transport(), backend.name());
        self.backend = Some(backend);
        Ok(())
    }
}
