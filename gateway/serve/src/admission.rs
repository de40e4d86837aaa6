//! Caps connections so that idle or slow ones cannot keep others out.
//!
//! A full limiter never makes a newcomer wait. It closes a connection of the address that holds
//! the most: the one that has got least far, and of those the oldest. If that connection is young
//! and busy, the limiter is simply overloaded, and the newcomer is closed before it costs anything.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::{IntCounter, IntGauge};
use tokio::sync::oneshot;

/// How long a connection that has spoken is safe from newcomers of an address as busy as its own.
const HEAD_START: Duration = Duration::from_secs(2);

/// How far a connection has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Silent,
    Greeted,
    /// Its request is being worked on.
    Served,
}

#[derive(Clone)]
pub struct ConnectionLimiter {
    state: Arc<Mutex<State>>,
}

#[derive(Clone)]
pub struct LimiterMetrics {
    pub open: IntGauge,
    pub crowded_out: IntCounter,
}

/// A connection's permit, given up when dropped.
pub struct Permit {
    limiter: ConnectionLimiter,
    source: IpAddr,
    rank: Rank,
}

/// Stage, then order of arrival. The lowest goes first.
type Rank = (Stage, u64);

struct Connection {
    arrived: Instant,
    close: oneshot::Sender<()>,
}

#[derive(Default)]
struct State {
    capacity: usize,
    len: usize,
    arrivals: u64,
    sources: HashMap<IpAddr, BTreeMap<Rank, Connection>>,
    /// Each source's count and lowest rank, fullest source first.
    order: BTreeSet<(Reverse<usize>, Rank, IpAddr)>,
    metrics: Option<LimiterMetrics>,
}

impl ConnectionLimiter {
    pub fn new(capacity: usize, metrics: Option<LimiterMetrics>) -> Self {
        Self {
            state: Arc::new(Mutex::new(State {
                capacity,
                metrics,
                ..State::default()
            })),
        }
    }

    /// A permit, and the signal that it has been given to someone else.
    pub fn admit(&self, source: IpAddr) -> Option<(Permit, oneshot::Receiver<()>)> {
        self.admit_at(source, Instant::now())
    }

    fn admit_at(&self, source: IpAddr, now: Instant) -> Option<(Permit, oneshot::Receiver<()>)> {
        let mut state = self.lock();
        if state.len >= state.capacity {
            state
                .metrics
                .iter()
                .for_each(|metrics| metrics.crowded_out.inc());
            let (fullest, rank) = state.victim(source, now)?;
            let victim = state.edit(fullest, |connections| connections.remove(&rank))?;
            let _ = victim.close.send(());
        }
        state.arrivals += 1;
        let rank = (Stage::Silent, state.arrivals);
        let (close, closed) = oneshot::channel();
        state.edit(source, |connections| {
            connections.insert(
                rank,
                Connection {
                    arrived: now,
                    close,
                },
            )
        });
        Some((
            Permit {
                limiter: self.clone(),
                source,
                rank,
            },
            closed,
        ))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Permit {
    pub fn reach(&mut self, stage: Stage) {
        let (old, new) = (self.rank, (stage, self.rank.1));
        self.rank = new;
        self.limiter.lock().edit(self.source, |connections| {
            if let Some(connection) = connections.remove(&old) {
                connections.insert(new, connection);
            }
        });
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limiter
            .lock()
            .edit(self.source, |connections| connections.remove(&self.rank));
    }
}

impl State {
    fn victim(&self, newcomer: IpAddr, now: Instant) -> Option<(IpAddr, Rank)> {
        let &(Reverse(most), rank, fullest) = self.order.first()?;
        let held = self.sources.get(&newcomer).map_or(0, BTreeMap::len);
        let age = now.saturating_duration_since(self.sources.get(&fullest)?.get(&rank)?.arrived);
        (rank.0 == Stage::Silent || age >= HEAD_START || most > held + 1).then_some((fullest, rank))
    }

    /// Changes one source's connections, and keeps the count and the order true.
    fn edit<T>(
        &mut self,
        source: IpAddr,
        change: impl FnOnce(&mut BTreeMap<Rank, Connection>) -> T,
    ) -> T {
        let mut connections = self.sources.remove(&source).unwrap_or_default();
        if let Some(&lowest) = connections.keys().next() {
            self.order
                .remove(&(Reverse(connections.len()), lowest, source));
        }
        self.len -= connections.len();
        let result = change(&mut connections);
        self.len += connections.len();
        if let Some(&lowest) = connections.keys().next() {
            self.order
                .insert((Reverse(connections.len()), lowest, source));
            self.sources.insert(source, connections);
        }
        self.metrics
            .iter()
            .for_each(|metrics| metrics.open.set(self.len as i64));
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [127, 0, 0, number].into()
    }

    #[test]
    fn silent_connections_make_way_for_a_live_one_from_the_same_address() {
        let (limiter, now) = (ConnectionLimiter::new(3, None), Instant::now());
        let (mut live, mut live_out) = limiter.admit_at(host(1), now).unwrap();
        live.reach(Stage::Greeted);
        let mut idle: Vec<_> = (0..10)
            .map(|_| limiter.admit_at(host(1), now).unwrap())
            .collect();
        let gone: Vec<_> = idle
            .iter_mut()
            .map(|(_, out)| out.try_recv().is_ok())
            .collect();
        assert_eq!(gone, [[true; 8].as_slice(), &[false; 2]].concat());
        assert!(live_out.try_recv().is_err());
    }

    #[test]
    fn busy_connections_keep_their_head_start_but_cannot_hog_the_lobby() {
        let (limiter, now) = (ConnectionLimiter::new(4, None), Instant::now());
        let mut hog: Vec<_> = (0..4)
            .map(|_| limiter.admit_at(host(1), now).unwrap())
            .collect();
        hog.iter_mut()
            .for_each(|(permit, _)| permit.reach(Stage::Greeted));
        assert!(limiter.admit_at(host(1), now).is_none());

        let (_other, mut other_out) = limiter.admit_at(host(2), now).unwrap();
        assert!(hog[0].1.try_recv().is_ok());
        let _late = limiter.admit_at(host(1), now + HEAD_START).unwrap();
        assert!(hog[1].1.try_recv().is_ok());
        assert!(other_out.try_recv().is_err());
    }

    #[test]
    fn nothing_is_left_once_every_place_is_dropped() {
        let limiter = ConnectionLimiter::new(5, None);
        let places: Vec<_> = (0..50)
            .filter_map(|number| limiter.admit(host(number % 7)))
            .collect();
        assert_eq!(limiter.lock().len, 5);
        drop(places);
        let state = limiter.lock();
        assert_eq!(
            (state.len, state.sources.len(), state.order.len()),
            (0, 0, 0)
        );
    }
}
