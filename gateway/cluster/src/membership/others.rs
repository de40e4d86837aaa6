//! Whether a gateway fits in with the others: members can enrol at any of them, and each has an
//! address of its own.

use std::collections::BTreeSet;

use rekey_serve::Addresses;

use super::admission::Refusal;
use crate::lock::locked;
use crate::node::Node;
use crate::storage::layout::{Control, Presence, decode};

pub async fn check(node: &Node) -> Result<(), Refusal> {
    let (etcd, layout) = (&node.control, &node.storage.layout);
    let mut running = BTreeSet::new();
    for entry in etcd.list(layout.live()).await?.0 {
        if let (Some(Control::Live(name)), Ok(Presence { address, .. })) =
            (layout.parse(&entry.key), decode(&entry))
        {
            if address == node.settings.advertise {
                return Err(Refusal::AddressTaken { name, address });
            }
            running.insert(name);
        }
    }
    // One that has been in the cluster may change its authority while no other runs. A newcomer
    // that differs has more likely kept the files that `rekeyd init` made.
    let counts =
        |name: &String| running.contains(name) || (running.is_empty() && !node.shared.is_returning);
    let ours = locked(&node.addresses).trust.clone();
    let mut refusal = None;
    for entry in etcd.list(layout.known()).await?.0 {
        if let (Some(Control::Known(name)), Ok(Addresses { trust, .. })) =
            (layout.parse(&entry.key), decode(&entry))
            && counts(&name)
            && trust.is_known()
        {
            let Some((setting, cause)) = ours.conflict(&trust, &name) else {
                return Ok(());
            };
            refusal = Some(Refusal::Setting(setting.to_owned(), cause));
        }
    }
    refusal.map_or(Ok(()), Err)
}
