//! Secret types, key derivation, and AES-GCM and SHA-256 over many inputs at once.
//!
//! A [`Kernel`] does the bulk work with the best instructions that the processor has. Every
//! kernel gives the same bytes: plain AES-256, AES-256-GCM and SHA-256.
//!
//! This crate is a part of rekeyd. Only what `rekey-member` or `rekeyd` re-exports is stable.

mod group_key;
mod kernel;
mod key_array;
mod portable;
mod prefetch;
mod prf;
mod secret;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
mod wrap;

pub use group_key::{ExportTooLong, Fingerprint, GroupKey};
pub use kernel::{Kernel, KernelError};
pub use key_array::KeyArray;
pub use prefetch::prefetch;
pub use prf::Prf;
pub use secret::{KeyBytes, Secret};
pub use wrap::{Salt, Wrap, unwrap};
