//! Tests of the crate's public interface.

mod derivation;
mod kernels;
mod key_array;
