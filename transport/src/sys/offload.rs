//! Linux's UDP extensions: many packets per send (`UDP_SEGMENT`), many per receive (`UDP_GRO`),
//! and hearing of a full device queue (`IP_RECVERR`).

use std::os::fd::AsRawFd;
use std::{io, mem};

use libc::c_int;
use rustix::net::RecvFlags;
use socket2::Socket;

use crate::Family;

// SAFETY: `CMSG_SPACE` is arithmetic.
const CONTROL_BYTES: usize = unsafe { libc::CMSG_SPACE(size_of::<c_int>() as u32) } as usize;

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

pub(crate) fn enable_gro(socket: &Socket) -> io::Result<()> {
    enable(socket, libc::SOL_UDP, libc::UDP_GRO)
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

/// Receives once. Returns the bytes read and, if they are several datagrams, the size of each.
pub(crate) fn receive_coalesced(
    socket: &Socket,
    buffer: &mut [u8],
) -> io::Result<(usize, Option<usize>)> {
    let mut control = [0u64; CONTROL_BYTES.div_ceil(8)];
    let mut vector = libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    // SAFETY: all zeroes is a valid `msghdr`. It points at `buffer` and at `control`, which is
    // aligned for a `cmsghdr`, with their true lengths. `CMSG_FIRSTHDR` gives null unless the
    // kernel wrote a header there, and the data of a `UDP_GRO` message is one `int`.
    unsafe {
        let mut message: libc::msghdr = mem::zeroed();
        message.msg_iov = &mut vector;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = CONTROL_BYTES as _;
        let read = libc::recvmsg(socket.as_raw_fd(), &mut message, 0);
        let read = usize::try_from(read).map_err(|_| io::Error::last_os_error())?;
        let header = libc::CMSG_FIRSTHDR(&message);
        let coalesced = header.as_ref().is_some_and(|header| {
            (header.cmsg_level, header.cmsg_type) == (libc::SOL_UDP, libc::UDP_GRO)
        });
        let each = coalesced.then(|| libc::CMSG_DATA(header).cast::<c_int>().read_unaligned());
        Ok((read, each.map(|bytes| bytes as usize)))
    }
}

fn enable(socket: &Socket, level: c_int, option: c_int) -> io::Result<()> {
    let on: c_int = 1;
    let (value, length) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes at `value`, which is one live `int`.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
