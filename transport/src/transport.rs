//! The choice of how to send.

use std::fmt;

/// The way packets reach the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    /// The best of the others that works here, falling back if it stops working.
    #[default]
    Auto,
    /// io_uring with `UDP_SEGMENT`.
    Uring,
    /// AF_XDP.
    Xdp,
    /// `sendmsg`, with `UDP_SEGMENT` for as long as that works.
    Plain,
}

impl Transport {
    /// The name in flags and in the config.
    pub fn name(self) -> &'static str {
        match self {
            Transport::Auto => "auto",
            Transport::Uring => "uring",
            Transport::Xdp => "xdp",
            Transport::Plain => "plain",
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
