//! The gateway's lease: getting it, renewing it, and starting afresh once it has ended.
//!
//! etcd counts a lease from when a renewal arrives, which is after it was sent. The engine is let
//! serve from the sending, less a margin, so it has stopped before another gateway can start.
//! These times are by [`clock::now`], since etcd counts on while this machine is suspended.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_engine::EngineError;
use rekey_transport::clock;
use tokio::time::{sleep, timeout};

use crate::etcd::{EtcdError, Fate};
use crate::lock::locked;
use crate::membership::admission::{Entry, Refusal, is_rolled_back};
use crate::node::Node;
use crate::node::directory;
use crate::node::revocations;
use crate::storage::layout::Control;

const RENEWALS_PER_LEASE: u32 = 5;
/// The margin is this part of the lease. It covers clocks that run at different rates, and keys
/// that are on their way out of the gateway.
const MARGIN_PARTS: u32 = 10;
const PAUSE: Duration = Duration::from_millis(50);
/// Beyond the lease of a gateway that was killed, for etcd to notice its end.
const LEASE_END_SLACK: Duration = Duration::from_secs(3);
const REJOIN_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Lease {
    id: i64,
    /// As granted: etcd has a minimum.
    ttl: Duration,
}

/// Joins. If this gateway was killed a moment ago, it first waits for its old lease to end.
pub async fn begin(node: &Node) -> Result<Lease, Refusal> {
    serve_until(node, clock::now()).await;
    let deadline = clock::now() + node.settings.lease + LEASE_END_SLACK;
    loop {
        match enter(node).await {
            Err(Refusal::NameTaken | Refusal::AddressTaken { .. } | Refusal::Raced)
                if clock::now() < deadline =>
            {
                sleep(2 * PAUSE).await
            }
            outcome => return outcome,
        }
    }
}

/// Renews the lease for ever, and gets a new one whenever it has ended.
pub async fn keep(node: Arc<Node>, mut lease: Lease) {
    loop {
        renew_until_lost(&node, lease).await;
        tracing::error!("this gateway's lease has ended; it drops its groups and joins again");
        node.storage.metrics.leases_lost.inc();
        node.owned.lease_lost();
        serve_until(&node, clock::now()).await;
        node.changed.send_replace(());
        // The next deadline must find no group of this lease in the engine.
        while !node.owned.is_empty() {
            sleep(PAUSE).await;
        }
        node.control.revoke(lease.id).await;
        lease = rejoin(&node).await;
    }
}

pub async fn serve_until(node: &Node, deadline: Instant) {
    while node.engine.serve_until(deadline).await == Err(EngineError::Busy) {
        sleep(Duration::from_millis(1)).await;
    }
}

async fn rejoin(node: &Node) -> Lease {
    let mut logged = String::new();
    loop {
        let cause = match begin(node).await {
            Ok(lease) => return lease,
            Err(refusal) => format!("this gateway cannot join the cluster again: {refusal}"),
        };
        if cause != logged {
            tracing::error!("{cause}");
            logged.clone_from(&cause);
        }
        node.owned.not_renewed(cause);
        sleep(REJOIN_PAUSE).await;
    }
}

async fn enter(node: &Node) -> Result<Lease, Refusal> {
    let entry = Entry::prepare(node).await?;
    // Most of the reading is done before the lease begins to run.
    revocations::learn(node).await?;
    let sent = clock::now();
    let granted = node.control.grant(node.settings.lease).await?;
    let lease = Lease {
        id: granted.id,
        ttl: Duration::from_secs(granted.ttl_seconds.clamp(0, 86_400) as u64),
    };
    let entered = async {
        entry.make(node, lease.id).await?;
        directory::load(node).await?;
        // A revocation from here on waits for this gateway, and these are all the others.
        Ok(revocations::learn(node).await?)
    };
    if let Err(refusal) = entered.await {
        node.control.revoke(lease.id).await;
        return Err(refusal);
    }
    extend(node, lease, sent).await;
    node.changed.send_replace(());
    tracing::info!(
        gateway = node.name,
        lease_seconds = lease.ttl.as_secs(),
        "joined the cluster"
    );
    Ok(lease)
}

async fn renew_until_lost(node: &Node, lease: Lease) {
    let mut lapsed = false;
    loop {
        let sent = clock::now();
        let pause = match renew(node, lease).await {
            Ok(Renewal::Ended) => return,
            Ok(Renewal::Unproven) => PAUSE,
            Ok(Renewal::Done) => {
                extend(node, lease, sent).await;
                (lease.ttl / RENEWALS_PER_LEASE).saturating_sub(clock::now() - sent)
            }
            Err(error) => {
                node.owned.not_renewed(if error.fate == Fate::Refused {
                    error.cause
                } else {
                    node.control.outage()
                });
                PAUSE
            }
        };
        let valid = node.owned.lease();
        match (std::mem::replace(&mut lapsed, valid.is_err()), valid) {
            (false, Err(cause)) => {
                tracing::error!(%cause, "the lease may have ended; no keys are handed out until it is renewed")
            }
            (true, Ok(_)) => tracing::info!("the lease is renewed"),
            _ => {}
        }
        let _ = timeout(pause, node.check_lease.notified()).await;
    }
}

enum Renewal {
    Done,
    Unproven,
    Ended,
}

/// A leader renews a lease without asking the other members, so one that has been deposed and does
/// not know it yet would too. A linearizable read in the same term shows that it was the leader.
async fn renew(node: &Node, lease: Lease) -> Result<Renewal, EtcdError> {
    let (time, seen) = (lease.ttl / 4, locked(&node.directory).revision);
    let renewed = node.control.try_renew(lease.id, time).await?;
    let read = node
        .control
        .try_get(
            node.storage.layout.key(Control::Live(node.name.clone())),
            time,
        )
        .await?;
    Ok(
        if is_rolled_back(node, seen, read.header.revision)
            || read.kvs.first().is_none_or(|live| live.lease != lease.id)
        {
            Renewal::Ended
        } else if renewed.ttl_seconds > 0 && renewed.header.raft_term == read.header.raft_term {
            Renewal::Done
        } else {
            Renewal::Unproven
        },
    )
}

async fn extend(node: &Node, lease: Lease, sent: Instant) {
    let until = sent + lease.ttl - lease.ttl / MARGIN_PARTS;
    serve_until(node, until).await;
    node.owned.renewed(lease.id, until);
}
