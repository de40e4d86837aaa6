//! The gateway's side: paced bursts over io_uring, AF_XDP or plain system calls.

mod backend;
mod burst;
mod pacer;
mod plain;
mod sender;
mod settings;
mod stall;
mod uring;
mod xdp;

pub use burst::{Burst, Sent};
pub use sender::Sender;
pub use settings::SendSettings;
