//! Follow the key of a rekeyd group, and encrypt with it.

#![forbid(unsafe_code)]

pub mod machine;
