//! Asking the kernel about network devices. `/sys` would not do: it shows the namespace of whoever
//! mounted it, not that of the calling thread.

use std::ffi::CStr;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::{io, mem, ptr};

use crate::sys::Interface;

/// All interfaces, in the kernel's order.
pub(crate) fn interfaces() -> io::Result<Vec<Interface>> {
    let mut head = ptr::null_mut();
    // SAFETY: `head` is a valid place for the list's address.
    if unsafe { libc::getifaddrs(&mut head) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let mut interfaces = Vec::new();
    let mut next = head;
    // SAFETY: each node is null or part of the list from `getifaddrs`, which is freed only after
    // the last use of it.
    unsafe {
        while let Some(entry) = next.as_ref() {
            add_entry(&mut interfaces, entry);
            next = entry.ifa_next;
        }
        libc::freeifaddrs(head);
    }
    let mut present = Vec::with_capacity(interfaces.len());
    for mut interface in interfaces {
        match describe(&mut interface) {
            Ok(()) => present.push(interface),
            // Removed since it was listed.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(present)
}

/// # Safety
/// `entry` must be a live node of a list made by `getifaddrs`.
unsafe fn add_entry(interfaces: &mut Vec<Interface>, entry: &libc::ifaddrs) {
    // SAFETY: the name of a live node is a C string.
    let label = unsafe { CStr::from_ptr(entry.ifa_name) }.to_string_lossy();
    // An IPv4 alias is listed as `eth0:1`.
    let name = label.split(':').next().unwrap_or_default();
    let known = interfaces.iter().position(|known| known.name == name);
    let position = known.unwrap_or_else(|| {
        interfaces.push(Interface {
            name: name.to_owned(),
            index: 0,
            mtu: 0,
            addresses: Vec::new(),
            is_up: entry.ifa_flags & libc::IFF_UP as u32 != 0,
            is_loopback: entry.ifa_flags & libc::IFF_LOOPBACK as u32 != 0,
            ethernet: None,
        });
        interfaces.len() - 1
    });
    let interface = &mut interfaces[position];
    let address = entry.ifa_addr;
    // SAFETY: the address of a live node is null or a socket address of the type its family names.
    unsafe {
        match address.as_ref().map(|any| i32::from(any.sa_family)) {
            Some(libc::AF_INET) => {
                let v4 = address.cast::<libc::sockaddr_in>().read_unaligned();
                let octets = v4.sin_addr.s_addr.to_ne_bytes();
                interface.addresses.push(IpAddr::from(octets));
            }
            Some(libc::AF_INET6) => {
                let v6 = address.cast::<libc::sockaddr_in6>().read_unaligned();
                interface.addresses.push(IpAddr::from(v6.sin6_addr.s6_addr));
            }
            Some(libc::AF_PACKET) => {
                let link = address.cast::<libc::sockaddr_ll>().read_unaligned();
                if link.sll_hatype == libc::ARPHRD_ETHER {
                    interface.ethernet = link.sll_addr.first_chunk().copied();
                }
            }
            _ => {}
        }
    }
}

/// Fills in the index and the MTU.
fn describe(interface: &mut Interface) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    interface.index = rustix::net::netdevice::name_to_index(&socket, &interface.name)?;
    let mut request = request_for(&interface.name);
    // SAFETY: SIOCGIFMTU writes the MTU into the `ifreq` and touches nothing else.
    unsafe {
        if libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &mut request) != 0 {
            return Err(io::Error::last_os_error());
        }
        interface.mtu = request.ifr_ifru.ifru_mtu as usize;
    }
    Ok(())
}

pub(super) fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}
