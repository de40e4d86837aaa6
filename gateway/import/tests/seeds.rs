//! Replays the fuzz seeds of the member list parser.

#[path = "../../../fuzz/checks/member_list.rs"]
mod checks;
#[path = "../../../fuzz/checks/seeds.rs"]
mod seeds;

#[test]
fn fuzz_seeds_break_nothing() {
    seeds::replay("member_list", checks::member_list);
}
