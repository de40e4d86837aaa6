//! Joining by source (RFC 3678), which `socket2` offers only for IPv4 and by an interface's address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::{SockAddr, SockAddrStorage, Socket};

/// Linux's `group_source_req`.
#[repr(C)]
struct Request {
    interface: u32,
    group: SockAddrStorage,
    source: SockAddrStorage,
}

pub(crate) fn join_source(
    socket: &Socket,
    interface: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    let storage = |ip| SockAddr::from(SocketAddr::new(ip, 0)).as_storage();
    let request = Request {
        interface,
        group: storage(group),
        source: storage(source),
    };
    let level = match group {
        IpAddr::V4(_) => libc::IPPROTO_IP,
        IpAddr::V6(_) => libc::IPPROTO_IPV6,
    };
    // SAFETY: the pointer and the length are those of `request`, which the kernel only reads.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            libc::MCAST_JOIN_SOURCE_GROUP,
            (&raw const request).cast(),
            size_of::<Request>() as libc::socklen_t,
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
