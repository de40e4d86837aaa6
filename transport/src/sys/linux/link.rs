//! The state of one interface, at the cost of a few system calls however many the host has.

use std::io;
use std::os::fd::AsRawFd;

use crate::sys::Link;

/// `None` if there is no such interface.
pub(crate) fn link(name: &str) -> io::Result<Option<Link>> {
    if name.len() >= libc::IFNAMSIZ {
        return Ok(None);
    }
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    let ask = |question| {
        let mut request = super::device::request_for(name);
        // SAFETY: each of the questions below writes its answer into the `ifreq`, and nothing else.
        match unsafe { libc::ioctl(socket.as_raw_fd(), question as _, &mut request) } {
            0 => Ok(request.ifr_ifru),
            _ => Err(io::Error::last_os_error()),
        }
    };
    // SAFETY: the union was zeroed, and each field that is read is the one that its question fills.
    let describe = || unsafe {
        let flags = libc::c_int::from(ask(libc::SIOCGIFFLAGS)?.ifru_flags);
        let address = ask(libc::SIOCGIFADDR).ok();
        io::Result::Ok(Link {
            index: ask(libc::SIOCGIFINDEX)?.ifru_ifindex as u32,
            mtu: ask(libc::SIOCGIFMTU)?.ifru_mtu as usize,
            is_up: flags & libc::IFF_UP != 0,
            has_carrier: flags & libc::IFF_RUNNING != 0,
            ipv4: address.map(|answer| {
                [2, 3, 4, 5]
                    .map(|at| answer.ifru_addr.sa_data[at] as u8)
                    .into()
            }),
        })
    };
    match describe() {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        outcome => outcome.map(Some),
    }
}
