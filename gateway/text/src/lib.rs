//! Users' text: read from the files that their editors save, and made safe for logs and terminals.
//!
//! It reads the files that it is asked to, and nothing else. This crate is a part of rekeyd, and is
//! not stable.

#![forbid(unsafe_code)]

pub mod files;
mod text;

pub use text::{NotText, decode, line_at, one_line, quote};
