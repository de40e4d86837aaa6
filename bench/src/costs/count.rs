//! What one join and one leave send in an otherwise full tree, counted from real wraps.

use std::collections::BTreeMap;

use rekey_crypto::{Kernel, Secret, Wrap};
use rekey_keytree::study::{Group, Sent};
use rekey_keytree::{Change, RealKeys, Scheme, Slot, Touch};
use serde_json::{Value, json};

pub const HEIGHTS: [u8; 10] = [3, 10, 11, 12, 13, 14, 15, 16, 17, 18];

/// Every scheme at every one of [`HEIGHTS`].
pub struct Costs(BTreeMap<(Scheme, u8), Cost>);

#[derive(Clone, Copy)]
pub struct Cost {
    pub join: Traffic,
    pub leave: Traffic,
}

/// What one epoch sends. A wrap is one encryption; a message is all the wraps under one key.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Traffic {
    pub multicast_wraps: usize,
    pub unicast_wraps: usize,
    pub multicast_messages: usize,
    pub unicast_messages: usize,
    /// Of the wraps alone, with no packet around them.
    pub bytes: usize,
}

impl Costs {
    pub fn count() -> Self {
        let cases = Scheme::ALL
            .into_iter()
            .flat_map(|s| HEIGHTS.map(|h| (s, h)));
        Self(cases.map(|case| (case, count(case.0, case.1))).collect())
    }

    pub fn get(&self, scheme: Scheme, height: u8) -> Cost {
        self.0[&(scheme, height)]
    }

    pub fn to_json(&self) -> Value {
        let entries = self.0.iter().map(|((scheme, height), cost)| {
            json!({
                "scheme": scheme.name(),
                "height": height,
                "join": cost.join.wraps(),
                "leave": cost.leave.wraps(),
                "join_traffic": cost.join,
                "leave_traffic": cost.leave,
            })
        });
        entries.collect()
    }
}

/// As in the thesis's examples, the member in the last slot is the one that leaves and joins.
fn count(scheme: Scheme, height: u8) -> Cost {
    let mut group = Group::full(scheme, height, &mut new_keys());
    let slot = Slot((1 << height) - 1);
    let [leave, join] = [Touch::Leave, Touch::Join]
        .map(|touch| Traffic::of(&group.apply(vec![Change { slot, touch }], &mut new_keys())));
    Cost { join, leave }
}

/// The executor for one epoch.
pub fn new_keys() -> RealKeys {
    RealKeys::new(Kernel::detect(), &Secret::random())
}

impl Traffic {
    pub fn of(sent: &Sent) -> Self {
        let unicasts = sent.welcomes.iter().map(|welcome| welcome.unicast.len());
        let (multicast_wraps, unicast_wraps) = (sent.multicast.wraps(), unicasts.clone().sum());
        Self {
            multicast_wraps,
            unicast_wraps,
            multicast_messages: sent.multicast.messages(),
            unicast_messages: unicasts.filter(|&wraps| wraps > 0).count(),
            bytes: (multicast_wraps + unicast_wraps) * size_of::<Wrap>(),
        }
    }

    pub fn wraps(self) -> usize {
        self.multicast_wraps + self.unicast_wraps
    }
}
