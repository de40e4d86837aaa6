//! Hearing of a full device queue (`IP_RECVERR`).

use std::io;

use rustix::net::RecvFlags;
use socket2::Socket;

use super::offload::enable;
use crate::Family;

/// Without this, the kernel reports success for a packet that a full device queue dropped.
pub(crate) fn report_send_errors(socket: &Socket, family: Family) -> io::Result<()> {
    match family {
        Family::V4 => enable(socket, libc::SOL_IP, libc::IP_RECVERR),
        Family::V6 => enable(socket, libc::SOL_IPV6, libc::IPV6_RECVERR),
    }
}

/// Empties the queue that [`report_send_errors`] fills. Tells whether it held anything.
pub(crate) fn discard_queued_errors(socket: &Socket) -> bool {
    let flags = RecvFlags::ERRQUEUE | RecvFlags::DONTWAIT;
    let discarded = (0..1024).take_while(|_| rustix::net::recv(socket, &mut [0; 0], flags).is_ok());
    discarded.count() > 0
}
