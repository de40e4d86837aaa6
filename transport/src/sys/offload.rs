//! Many packets per receive (`UDP_GRO`).

use std::os::fd::AsRawFd;
use std::{io, mem};

use libc::c_int;
use socket2::Socket;

// SAFETY: `CMSG_SPACE` is arithmetic.
pub(super) const CONTROL_BYTES: usize =
    unsafe { libc::CMSG_SPACE(size_of::<c_int>() as u32) } as usize;

pub(crate) fn enable_gro(socket: &Socket) -> io::Result<()> {
    enable(socket, libc::SOL_UDP, libc::UDP_GRO)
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

pub(super) fn enable(socket: &Socket, level: c_int, option: c_int) -> io::Result<()> {
    let on: c_int = 1;
    let (value, length) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes at `value`, which is one live `int`.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
