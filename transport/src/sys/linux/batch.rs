//! Many datagrams per system call: `recvmmsg`, `sendmmsg` and `UDP_SEGMENT`.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use socket2::SockAddr;

/// The most messages in one call.
pub(crate) const MAX_MESSAGES: usize = 64;
// SAFETY: `CMSG_SPACE` is arithmetic.
const CONTROL_BYTES: usize = unsafe { libc::CMSG_SPACE(size_of::<libc::c_int>() as u32) } as usize;

/// One datagram or, with `segment_bytes`, several of that size of which the last may be shorter.
pub(crate) struct Message<'a> {
    pub bytes: &'a [u8],
    pub segment_bytes: Option<u16>,
}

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

/// Sends the first of `messages` or fails, and goes on with as many as it can. Gives how many went.
pub(crate) fn send_many(
    socket: BorrowedFd<'_>,
    to: &SockAddr,
    messages: &[Message<'_>],
) -> io::Result<usize> {
    let describe = |message: &Message<'_>| {
        let vector = libc::iovec {
            iov_base: message.bytes.as_ptr().cast_mut().cast(),
            iov_len: message.bytes.len(),
        };
        (vector, message.segment_bytes.map(segment_message))
    };
    let mut parts: Vec<_> = messages.iter().take(MAX_MESSAGES).map(describe).collect();
    // SAFETY: all zeroes is a valid `mmsghdr`.
    let mut headers: Vec<libc::mmsghdr> = vec![unsafe { mem::zeroed() }; parts.len()];
    for (header, (vector, control)) in headers.iter_mut().zip(&mut parts) {
        let header = &mut header.msg_hdr;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        if let Some(control) = control {
            header.msg_control = control.as_mut_ptr().cast();
            header.msg_controllen = CONTROL_BYTES as _;
        }
    }
    let (first, count) = (headers.as_mut_ptr(), headers.len() as _);
    // SAFETY: the headers point, with true lengths, at `to`, `parts` and the messages' bytes. All
    // outlive the call, which writes to the headers alone.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), first, count, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

/// Receives a datagram into each slot, until none is waiting. Reports each one's length and source
/// port. The socket must not block.
pub(crate) fn receive_many<'a>(
    socket: BorrowedFd<'_>,
    slots: impl Iterator<Item = &'a mut [u8]>,
    mut each: impl FnMut(usize, u16),
) -> io::Result<()> {
    // SAFETY: all zeroes is valid for these C structures. A `sockaddr_in6` holds either family's
    // address, and both have the port in the same place.
    let (mut headers, mut parts): (
        [libc::mmsghdr; MAX_MESSAGES],
        [(libc::iovec, libc::sockaddr_in6); MAX_MESSAGES],
    ) = unsafe { mem::zeroed() };
    let mut count = 0;
    for ((header, (vector, source)), slot) in headers.iter_mut().zip(&mut parts).zip(slots) {
        (vector.iov_base, vector.iov_len) = (slot.as_mut_ptr().cast(), slot.len());
        let header = &mut header.msg_hdr;
        header.msg_namelen = size_of_val(source) as _;
        header.msg_name = ptr::from_mut(source).cast();
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        count += 1;
    }
    let (socket, first) = (socket.as_raw_fd(), headers.as_mut_ptr());
    // SAFETY: the first `count` headers point, with true lengths, at `parts` and at the slots, which
    // are borrowed for longer than the call.
    let received = unsafe { libc::recvmmsg(socket, first, count, 0, ptr::null_mut()) };
    let received = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;
    for (header, (_, source)) in headers.iter().zip(&parts).take(received) {
        each(header.msg_len as usize, u16::from_be(source.sin6_port));
    }
    Ok(())
}

/// How many datagrams the kernel has dropped at this socket, modulo 2^32.
pub(crate) fn drops(socket: BorrowedFd<'_>) -> io::Result<u32> {
    let mut figures = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&figures) as libc::socklen_t;
    let (socket, value) = (socket.as_raw_fd(), figures.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes at `value`.
    match unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            value,
            &mut length,
        )
    } {
        0 => Ok(figures[libc::SK_MEMINFO_DROPS as usize]),
        _ => Err(io::Error::last_os_error()),
    }
}
