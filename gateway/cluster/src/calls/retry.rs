//! How long, and how often, a call is tried.

use std::time::{Duration, Instant};

use rekey_engine::EngineError;
use rekey_store::StoreError;
use rekey_wire::GroupName;
use tokio::time::sleep;

use crate::node::Node;
use crate::peers::messages::Fault;

/// Beyond two leases, which is as long as a failover with a second failure in it takes.
const PATIENCE: Duration = Duration::from_secs(10);
/// Trouble with etcd that has lasted this long is more than an election, and callers hear of it.
const BLIP: Duration = Duration::from_secs(3);
pub const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Paces and bounds the attempts at one call.
pub(crate) struct Retry<'a> {
    node: &'a Node,
    began: Instant,
    pause: Duration,
    unavailable_since: Option<Instant>,
}

impl<'a> Retry<'a> {
    pub fn new(node: &'a Node) -> Self {
        Self {
            node,
            began: Instant::now(),
            pause: Duration::from_millis(1),
            unavailable_since: None,
        }
    }

    /// A gateway with no lease cannot know who owns what, nor who has been revoked.
    pub async fn lease(&mut self) -> Result<(), StoreError> {
        while let Err(cause) = self.node.owned.lease() {
            let without = match self.node.owned.last_lease() {
                Some((_, until)) => rekey_transport::clock::now().saturating_duration_since(until),
                None => self.began.elapsed(),
            };
            if without > BLIP {
                return Err(cause);
            }
            sleep(LONGEST_PAUSE).await;
        }
        Ok(())
    }

    /// Waits for the next attempt, or gives up with `cause`.
    pub async fn again(&mut self, cause: String) -> Result<(), StoreError> {
        self.lease().await?;
        if self.began.elapsed() > 2 * self.node.settings.lease + PATIENCE {
            return Err(StoreError::Unavailable(cause));
        }
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Ok(())
    }

    pub async fn after(&mut self, fault: Fault, group: &GroupName) -> Result<(), EngineError> {
        match fault {
            Fault::Elsewhere(cause) => Ok(self.again(cause).await?),
            Fault::Unavailable(cause)
                if self
                    .unavailable_since
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    < BLIP =>
            {
                sleep(LONGEST_PAUSE).await;
                Ok(self.again(cause).await?)
            }
            fault => Err(fault.about(group)),
        }
    }
}
