//! Tests of `rekey-bench`, run as a user runs it.

mod audit;
mod compare;
mod costs;
mod program;
