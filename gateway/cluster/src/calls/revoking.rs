//! Revoking a name in a cluster. Any gateway writes the revocation, under the next number.

use std::collections::HashSet;

use rekey_engine::EngineError;
use rekey_engine::Revocation;
use rekey_store::{GATEWAY, StoreError};
use rekey_wire::{GroupId, MemberName};

use super::Cluster;
use super::retry::Retry;
use crate::etcd::messages::{Compare, Op};
use crate::node::Node;
use crate::node::revocation_check::verify;
use crate::peers::messages::{Answer, Call};
use crate::storage::layout::{Control, encode};

impl Cluster {
    /// Answers once every gateway refuses the name's credentials and every group has evicted it.
    pub async fn revoke_until(&self, name: MemberName, until_ms: u64) -> Result<(), EngineError> {
        let mut retry = Retry::new(&self.0);
        retry.lease().await?;
        record(&self.0, name, until_ms).await?;
        self.see_applied(retry).await.map_err(|cause| {
            StoreError::Unavailable(format!("the revocation is recorded, but is not yet known to be in force everywhere: {cause}")).into()
        })
    }

    async fn see_applied(&self, mut retry: Retry<'_>) -> Result<(), EngineError> {
        // Gateways and groups that come later learn of it before they serve.
        let (mut gateways, groups) = self.list_stored().await?;
        let mut groups: HashSet<GroupId> = groups.into_values().collect();
        loop {
            let mut trouble = "some groups have no owner".to_owned();
            for (gateway, answer) in self.ask_all(Call::ApplyRevocations).await {
                match answer {
                    Ok(Answer::Applying(ids)) => {
                        gateways.remove(&gateway);
                        ids.into_iter()
                            .for_each(|id| _ = groups.remove(&GroupId(id)));
                    }
                    Ok(_) => {}
                    Err(cause) => trouble = format!("gateway \"{gateway}\": {cause}"),
                }
            }
            if !(gateways.is_empty() && groups.is_empty()) {
                let (live, listed) = self.list_stored().await?;
                gateways.retain(|gateway| live.contains(gateway));
                groups = listed
                    .into_values()
                    .filter(|id| groups.contains(id))
                    .collect();
            }
            if gateways.is_empty() && groups.is_empty() {
                return Ok(());
            }
            retry.again(trouble).await?;
        }
    }
}

/// The row itself is the condition, so no revocation is ever written over, whatever the counter says.
async fn record(node: &Node, name: MemberName, until_ms: u64) -> Result<(), EngineError> {
    let (storage, layout) = (&node.storage, &node.storage.layout);
    loop {
        let number = verify(node).await? + 1;
        let revocation = Revocation {
            number,
            name: name.clone(),
            until_ms,
        };
        let mut ops = storage.plan(revocation.write())?.last;
        ops.push(Op::put(layout.key(Control::Revocations), encode(&number)));
        let is_free = Compare::absent(layout.row(GATEWAY, Revocation::key(number)));
        let written = storage.etcd.txn(vec![is_free], ops).await;
        // The number may have been taken by an attempt of our own that got no answer.
        if written.map_err(StoreError::from)?
            || storage
                .read(move |view| Revocation::read(view, number))
                .await?
                == Some(revocation)
        {
            return Ok(());
        }
    }
}
