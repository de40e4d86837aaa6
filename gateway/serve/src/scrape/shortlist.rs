//! Chooses the groups that get series of their own: the largest, but with little turnover.
//!
//! Prometheus pays for every series that it has seen, so a plain "top 100" of groups of much the
//! same size would in time cost as much as listing them all.

use std::cmp::Reverse;
use std::collections::HashSet;

use rekey_wire::GroupId;

pub struct Shortlist {
    places: usize,
    listed: HashSet<GroupId>,
}

impl Shortlist {
    pub fn new(places: usize) -> Self {
        Self {
            places,
            listed: HashSet::new(),
        }
    }

    /// A listed group keeps its place until another has more than twice its members.
    pub fn choose<'a, G>(
        &mut self,
        groups: &'a [G],
        id_and_members: fn(&G) -> (GroupId, u32),
    ) -> Vec<&'a G> {
        let mut chosen: Vec<_> = groups.iter().collect();
        chosen.sort_by_cached_key(|group| {
            let (id, members) = id_and_members(group);
            let listed = self.listed.contains(&id);
            Reverse((u64::from(members) << u8::from(listed), listed))
        });
        chosen.truncate(self.places);
        self.listed = chosen.iter().map(|group| id_and_members(group).0).collect();
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(shortlist: &mut Shortlist, groups: &[(u64, u32)]) -> Vec<u64> {
        let chosen = shortlist.choose(groups, |&(id, members)| (GroupId(id), members));
        let mut ids: Vec<_> = chosen.iter().map(|group| group.0).collect();
        ids.sort_unstable();
        ids
    }

    #[test]
    fn a_place_goes_only_to_a_group_of_more_than_twice_the_size() {
        let mut shortlist = Shortlist::new(2);
        assert_eq!(choose(&mut shortlist, &[(1, 9), (2, 10), (3, 50)]), [2, 3]);
        assert_eq!(choose(&mut shortlist, &[(1, 20), (2, 10), (3, 50)]), [2, 3]);
        assert_eq!(choose(&mut shortlist, &[(1, 21), (2, 10), (3, 50)]), [1, 3]);
    }

    #[test]
    fn a_deleted_group_frees_its_place() {
        let mut shortlist = Shortlist::new(2);
        assert_eq!(
            choose(&mut shortlist, &[(1, 0), (2, 5), (3, u32::MAX)]),
            [2, 3]
        );
        assert_eq!(choose(&mut shortlist, &[(1, 0), (2, 5)]), [1, 2]);
    }
}
