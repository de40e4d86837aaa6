//! The formats, tested through the crate's public interface on epochs of a real key tree.

mod catch_up;
mod credential;
mod enrol;
mod model;
mod names;
mod packing;
mod sealed;
mod vectors;
mod wireshark;
