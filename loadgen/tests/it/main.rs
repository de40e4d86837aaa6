//! The real program, at small sizes.

mod embedded;
mod outputs;
mod program;
mod running;
mod usage;
