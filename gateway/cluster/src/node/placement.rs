//! Which gateway should own a group, and which should stand by for it.
//!
//! Each group ranks the gateways by a hash (rendezvous hashing). Every gateway comes to the same
//! answer alone, the standby is the one that takes over, and when a gateway comes or goes only its
//! own groups move. Placement is advice: ownership is decided by etcd.

use aws_lc_rs::digest::{SHA256, digest};
use rekey_wire::GroupId;

/// Gateways, each with the hash of its name.
pub struct Ranking(Vec<(String, u64)>);

impl Ranking {
    pub fn of<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let seed = |name: &str| {
            let hash = digest(&SHA256, name.as_bytes());
            u64::from_be_bytes(std::array::from_fn(|at| hash.as_ref()[at]))
        };
        Self(
            names
                .into_iter()
                .map(|name| (name.to_owned(), seed(name)))
                .collect(),
        )
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub fn first(&self, group: GroupId) -> Option<&str> {
        self.first_but(group, "")
    }

    pub fn first_but(&self, group: GroupId, left_out: &str) -> Option<&str> {
        let others = self.0.iter().filter(|(name, _)| name != left_out);
        others
            .max_by_key(|(_, seed)| mix(seed ^ group.0))
            .map(|(name, _)| name.as_str())
    }

    /// A random ID that belongs on `gateway`, which is one of these. It lets new groups even the
    /// load out exactly, where chance would only do so for large numbers.
    pub fn id_for(&self, gateway: &str) -> GroupId {
        let mut ids = std::iter::repeat_with(GroupId::random).take(64 * self.0.len());
        ids.find(|&id| self.first(id) == Some(gateway))
            .unwrap_or_else(GroupId::random)
    }
}

/// The finaliser of SplitMix64. Gateways of all versions must agree on it.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_spread_evenly_and_only_those_of_a_lost_gateway_move_to_their_standby() {
        let (three, two) = (Ranking::of(["a", "b", "c"]), Ranking::of(["a", "b"]));
        let groups = || (1..=3000).map(GroupId);
        for gateway in three.names() {
            let owned = groups()
                .filter(|&group| three.first(group) == Some(gateway))
                .count();
            assert!((900..=1100).contains(&owned), "{gateway} has {owned}");
            assert_eq!(three.first(three.id_for(gateway)), Some(gateway));
        }
        for group in groups() {
            let expected = three
                .first(group)
                .filter(|&owner| owner != "c")
                .or(three.first_but(group, "c"));
            assert_eq!(two.first(group), expected);
        }
    }
}
