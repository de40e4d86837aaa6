//! The formats, tested through the crate's public interface on epochs of a real key tree.

mod catch_up;
mod credential;
mod edge_vectors;
mod enrol;
mod exchange;
#[path = "../../../fuzz/checks/wire.rs"]
mod fuzz_checks;
mod lanes;
mod model;
mod names;
mod packing;
mod sealed;
mod second_member;
#[path = "../../../fuzz/checks/seeds.rs"]
mod seeds;
mod vectors;
mod wireshark;

#[test]
fn fuzz_seeds_break_nothing() {
    seeds::replay("credential", fuzz_checks::credential);
    seeds::replay("datagram", fuzz_checks::datagram);
    seeds::replay("enrolment", fuzz_checks::enrolment);
    seeds::replay("exchange", fuzz_checks::exchange);
    seeds::replay("invitation", fuzz_checks::invitation);
    seeds::replay("name", fuzz_checks::name);
    seeds::replay("sealed", fuzz_checks::sealed);
}
