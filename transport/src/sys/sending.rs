//! Many packets per send (`UDP_SEGMENT`), and hearing of a full device queue (`IP_RECVERR`).

use std::{io, mem};

use rustix::net::RecvFlags;
use socket2::Socket;

use super::offload::enable;
use crate::Family;

// SAFETY: `CMSG_SPACE` is arithmetic.
const CONTROL_BYTES: usize = unsafe { libc::CMSG_SPACE(size_of::<libc::c_int>() as u32) } as usize;

/// The control message that makes the kernel cut one send into packets of `packet_bytes`.
pub(crate) fn segment_message(packet_bytes: u16) -> [u8; CONTROL_BYTES] {
    let mut message = [0; CONTROL_BYTES];
    // SAFETY: all zeroes is a valid `cmsghdr`, and `message` has room for one and for its data.
    unsafe {
        let mut header: libc::cmsghdr = mem::zeroed();
        header.cmsg_len = libc::CMSG_LEN(size_of::<u16>() as u32) as _;
        header.cmsg_level = libc::SOL_UDP;
        header.cmsg_type = libc::UDP_SEGMENT;
        let start = message.as_mut_ptr();
        start.cast::<libc::cmsghdr>().write_unaligned(header);
        let data = start.add(libc::CMSG_LEN(0) as usize);
        data.cast::<u16>().write_unaligned(packet_bytes);
    }
    message
}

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
