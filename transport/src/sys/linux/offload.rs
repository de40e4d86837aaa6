//! Many packets per receive (`UDP_GRO`), and when they arrived (`SO_TIMESTAMP`).

use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};
use std::{io, mem};

use libc::c_int;
use socket2::Socket;

use crate::sys::Read;

/// Room for both control messages, in words that are aligned for their headers.
const CONTROL_WORDS: usize = 16;

pub(crate) fn stamp_arrivals(socket: &Socket) -> io::Result<()> {
    enable(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMP)
}

pub(crate) fn enable_gro(socket: &Socket) -> io::Result<()> {
    enable(socket, libc::SOL_UDP, libc::UDP_GRO)
}

pub(crate) fn receive_coalesced(socket: &Socket, buffer: &mut [u8]) -> io::Result<Read> {
    let mut control = [0u64; CONTROL_WORDS];
    let mut vector = libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    // SAFETY: all zeroes is a valid `msghdr`. It points at `buffer` and at `control`, which is
    // aligned for a `cmsghdr`, with their true lengths. The `CMSG_` calls give null unless the
    // kernel wrote a header there. The data of `UDP_GRO` is an `int`, and a stamp's is a `timeval`.
    unsafe {
        let mut message: libc::msghdr = mem::zeroed();
        message.msg_iov = &mut vector;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of_val(&control) as _;
        let bytes = libc::recvmsg(socket.as_raw_fd(), &mut message, 0);
        let mut read = Read {
            bytes: usize::try_from(bytes).map_err(|_| io::Error::last_os_error())?,
            packet_bytes: None,
            stamp: None,
        };
        let mut next = libc::CMSG_FIRSTHDR(&message);
        while let Some(header) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (header.cmsg_level, header.cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    read.packet_bytes = Some(data.cast::<c_int>().read_unaligned() as usize);
                }
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMP) => {
                    let time = data.cast::<libc::timeval>().read_unaligned();
                    let since_1970 = Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
                    read.stamp = SystemTime::UNIX_EPOCH.checked_add(since_1970);
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(&message, next);
        }
        Ok(read)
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
