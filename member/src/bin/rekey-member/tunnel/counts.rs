//! What a tunnel has carried and what it has not, for Prometheus and for the log.

use std::cell::Cell;
use std::time::{Duration, Instant};

use prometheus::{IntCounter, IntCounterVec, Opts};

use crate::metrics::VALID;

/// Each trouble is logged this often at most.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Why a datagram was dropped, or may not have arrived.
#[derive(Clone, Copy)]
pub enum Trouble {
    TooLarge,
    Overflow,
    NoKey,
    NotSent,
    Looped,
    NotOpened,
    OtherFlow,
    NotDelivered,
    Oversized,
    Missed,
}

/// The label and the warning of each [`Trouble`] that is a drop, in its order.
const DROPS: [(&str, Option<&str>); 8] = [
    (
        "too_large",
        Some(
            "were dropped as too large: the limit is 65,447 bytes, less 8 and the name in a named flow",
        ),
    ),
    (
        "overflow",
        Some("came faster than they could be sent, and were dropped: raise net.core.rmem_max"),
    ),
    (
        "no_key",
        Some("were dropped while the group key had expired"),
    ),
    ("not_sent", Some("could not be sent to the group")),
    ("looped", None),
    ("not_opened", None),
    ("other_flow", None),
    ("not_delivered", Some("could not be sent to a --to address")),
];

pub struct Counts {
    /// Everything to export.
    pub families: Vec<IntCounterVec>,
    datagrams: IntCounterVec,
    bytes: IntCounterVec,
    /// By [`Trouble`].
    troubles: Vec<Tally>,
}

struct Tally {
    counter: IntCounter,
    warning: Option<&'static str>,
    /// The count at the last warning, and its time.
    logged: Cell<(u64, Option<Instant>)>,
}

/// One direction of one flow.
pub struct Carried {
    datagrams: IntCounter,
    bytes: IntCounter,
}

impl Counts {
    pub fn new() -> Self {
        let mut families = Vec::new();
        let mut family = |name: &str, help: &str, labels: &[&str]| {
            let options = Opts::new(format!("tunnel_{name}_total"), help);
            let family = IntCounterVec::new(options, labels).expect(VALID);
            families.push(family.clone());
            family
        };
        let by_flow = ["flow", "direction"];
        let datagrams = family(
            "datagrams",
            "Datagrams sealed (in) and opened (out).",
            &by_flow,
        );
        let bytes = family("bytes", "Their plain text.", &by_flow);
        let dropped = family(
            "dropped_datagrams",
            "Datagrams dropped, by reason.",
            &["reason"],
        );
        let oversized = family(
            "oversized_datagrams",
            "Datagrams sent that exceed the group's MTU.",
            &[],
        );
        let missed = family(
            "missed_datagrams",
            "Gaps in other members' sequence numbers.",
            &[],
        );

        let drops = DROPS.map(|(reason, warning)| (dropped.with_label_values(&[reason]), warning));
        let others = [
            (
                oversized,
                "exceeded the group's MTU once sealed: they arrive only where the network passes IP fragments",
            ),
            (missed, "from other members were lost or came out of order"),
        ];
        let others =
            others.map(|(family, warning)| (family.with_label_values(&[""; 0]), Some(warning)));
        let tally = |(counter, warning)| Tally {
            counter,
            warning,
            logged: Cell::default(),
        };
        Self {
            families,
            datagrams,
            bytes,
            troubles: drops.into_iter().chain(others).map(tally).collect(),
        }
    }

    pub fn carried(&self, flow: &str, direction: &str) -> Carried {
        Carried {
            datagrams: self.datagrams.with_label_values(&[flow, direction]),
            bytes: self.bytes.with_label_values(&[flow, direction]),
        }
    }

    pub fn add(&self, trouble: Trouble, datagrams: u64) {
        self.troubles[trouble as usize].counter.inc_by(datagrams);
    }

    /// Logs the troubles that are new.
    pub fn warn(&self) {
        for tally in &self.troubles {
            let (total, (logged, logged_at)) = (tally.counter.get(), tally.logged.get());
            if let Some(warning) = tally.warning
                && total > logged
                && logged_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
            {
                tracing::warn!("{} datagrams {warning}", total - logged);
                tally.logged.set((total, Some(Instant::now())));
            }
        }
    }
}

impl Carried {
    pub fn add(&self, datagram: &[u8]) {
        self.datagrams.inc();
        self.bytes.inc_by(datagram.len() as u64);
    }
}
