//! Multicast sockets that outlast their interface, and a switch that forgets them.

use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rekey_transport::{AsyncReceiver, Link, Receiver, clock};

/// How often the interface is looked at.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The time between the moments at which a host's members leave their addresses together.
pub const REJOIN_INTERVAL: Duration = Duration::from_secs(5);
/// How long they stay away, so that even a late one leaves before the first is back.
const ABSENCE: Duration = Duration::from_millis(150);

/// What to listen to, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    pub interface: String,
    pub addresses: Vec<SocketAddr>,
    /// If there are any, it joins by source.
    pub sources: Vec<IpAddr>,
}

/// It never fails: it logs why it cannot listen, and listens as soon as it can. Its owner calls
/// [`tend`](Self::tend) inside a Tokio runtime, by the time that the last call gave.
pub struct Listener {
    subscription: Subscription,
    buffer_bytes: Option<usize>,
    sockets: Vec<AsyncReceiver>,
    /// The interface that the sockets are on, unless they must be made anew.
    index: Option<u32>,
    check_at: Instant,
    /// Why it cannot listen, as last logged.
    trouble: Option<String>,
    rejoin: Option<Rejoin>,
}

#[derive(Clone, Copy)]
enum Rejoin {
    LeaveAt(Instant),
    ReturnAt(Instant),
}

impl Listener {
    pub fn open(subscription: Subscription, buffer_bytes: Option<usize>) -> Self {
        let mut listener = Self {
            subscription,
            buffer_bytes,
            sockets: Vec::new(),
            index: None,
            check_at: clock::now(),
            trouble: None,
            rejoin: None,
        };
        listener.check();
        listener
    }

    pub fn subscription(&self) -> &Subscription {
        &self.subscription
    }

    /// Moves to other addresses or another interface, if they differ.
    pub fn subscribe(&mut self, subscription: Subscription) {
        if subscription != self.subscription {
            (self.subscription, self.index) = (subscription, None);
            self.check();
        }
    }

    pub fn is_listening(&self) -> bool {
        self.trouble.is_none()
    }

    /// Leaves the addresses and joins them again at once, which makes the host report them to the
    /// switch unless another socket holds them too. Next to nothing is lost by it.
    pub fn rejoin(&mut self) {
        self.sockets.iter_mut().for_each(AsyncReceiver::leave);
        self.join();
    }

    /// Does the same at the next moment at which the host's other members do, if `wanted`, so that
    /// none of them holds the addresses for a while. Datagrams are lost meanwhile.
    pub fn rejoin_with_others(&mut self, wanted: bool) {
        self.rejoin = match self.rejoin {
            None if wanted => Some(Rejoin::LeaveAt(clock::next_shared_moment(REJOIN_INTERVAL))),
            Some(Rejoin::LeaveAt(_)) if !wanted => None,
            unchanged => unchanged,
        };
    }

    /// Does what is due at `now`, by [`clock::now`], and gives the time for the next call.
    pub fn tend(&mut self, now: Instant) -> Instant {
        match self.rejoin {
            Some(Rejoin::LeaveAt(due)) if due <= now => {
                self.sockets.iter_mut().for_each(AsyncReceiver::leave);
                self.rejoin = Some(Rejoin::ReturnAt(due + ABSENCE));
            }
            Some(Rejoin::ReturnAt(due)) if due <= now => {
                self.rejoin = None;
                self.join();
            }
            _ => {}
        }
        if self.check_at <= now {
            self.check();
        }
        match self.rejoin {
            Some(Rejoin::LeaveAt(due) | Rejoin::ReturnAt(due)) => due.min(self.check_at),
            None => self.check_at,
        }
    }

    /// Ready when there may be something to [`read`](Self::read).
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        let is_ready = |socket: &AsyncReceiver| socket.poll_readable(context).is_ready();
        match self.sockets.iter().any(is_ready) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }

    /// Reads each socket up to `reads` times, and hands over each datagram with the time at which
    /// it arrived. True if more may wait.
    pub fn read(&mut self, reads: usize, mut each: impl FnMut(&[u8], Instant)) -> bool {
        let mut more = false;
        for socket in &mut self.sockets {
            more |= (0..reads).all(|_| socket.receive(&mut each).is_ok());
        }
        more
    }

    fn join(&mut self) {
        if self.sockets.iter_mut().any(|socket| socket.join().is_err()) {
            self.index = None;
            self.check();
        }
    }

    fn check(&mut self) {
        self.check_at = clock::now() + CHECK_INTERVAL;
        let trouble = self.follow_interface().err().map(|cause| cause.to_string());
        match &trouble {
            _ if trouble == self.trouble => {}
            Some(cause) => tracing::warn!("cannot listen for multicast: {cause}; waiting"),
            None => tracing::info!("listening on {:?} again", self.subscription.interface),
        }
        self.trouble = trouble;
    }

    /// Linux ties a socket to the interface's index, not to its name.
    fn follow_interface(&mut self) -> std::io::Result<()> {
        let Subscription {
            interface,
            addresses,
            sources,
        } = &self.subscription;
        let index = Link::named(interface)?.index;
        if self.index != Some(index) {
            let open = |(sharing_a_port, sources): (&[SocketAddr], &[IpAddr])| {
                let ips: Vec<_> = sharing_a_port.iter().map(SocketAddr::ip).collect();
                let port = sharing_a_port[0].port();
                Receiver::open_for(interface, &ips, sources, port, self.buffer_bytes)?.into_async()
            };
            let by_port = addresses.chunk_by(|one, next| one.port() == next.port());
            let parts = sources.len().div_ceil(Receiver::MAX_SOURCES).max(1);
            let by_source = || {
                sources
                    .chunks(Receiver::MAX_SOURCES)
                    .chain([&[][..]])
                    .take(parts)
            };
            let each = by_port.flat_map(|addresses| by_source().map(move |some| (addresses, some)));
            self.sockets = each.map(open).collect::<Result<_, _>>()?;
            self.index = Some(index);
        }
        Ok(())
    }
}
