//! The test bed's own promises: other tests mean little if its faults are not real.

mod layout;
mod network;
mod process;
