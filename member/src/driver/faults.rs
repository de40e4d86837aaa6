//! The ways in which a probe can be told to misbehave.

/// How a probe misbehaves. By default it does not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// The share, from 0 to 1, of received datagrams to drop, catch-up replies included.
    pub loss: f64,
    /// Decides which datagrams are dropped.
    pub seed: u64,
    /// Go on listening and trying the old keys after [`Event::Ended`](crate::Event::Ended). Any
    /// key in the stream after that event is a breach.
    pub try_after_eviction: bool,
}
