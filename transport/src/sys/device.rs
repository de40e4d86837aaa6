//! Asking the kernel about network devices. `/sys` would not do: it shows the namespace of whoever
//! mounted it, not that of the calling thread.

use std::ffi::CStr;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::{io, mem, ptr};

use crate::Interface;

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

/// Whether the device's `tx-udp-segmentation` feature is on.
pub(crate) fn segments_udp(name: &str) -> io::Result<bool> {
    // From <linux/ethtool.h>. A feature's position differs between kernels; its name does not.
    const GET_STRINGS: u32 = 0x1b;
    const GET_SET_SIZES: u32 = 0x37;
    const GET_FEATURES: u32 = 0x3a;
    const FEATURE_SET: u32 = 4;
    const NAME_WORDS: usize = 8;

    let mask = (1u64 << FEATURE_SET).to_ne_bytes();
    let mask = [0, 1].map(|half| u32::from_ne_bytes(mask.as_chunks().0[half]));
    let mut sizes = [GET_SET_SIZES, 0, mask[0], mask[1], 0];
    // SAFETY: the reply is four words and one more for each set in the mask.
    unsafe { ethtool(name, &mut sizes)? };
    let count = sizes[4];

    let mut names = vec![GET_STRINGS, FEATURE_SET, count];
    names.resize(3 + count as usize * NAME_WORDS, 0);
    // SAFETY: the reply is three words and `count` names; a kernel's features never change.
    unsafe { ethtool(name, &mut names)? };
    let position = names[3..].chunks(NAME_WORDS).position(|words| {
        let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
        bytes
            .take_while(|&byte| byte != 0)
            .eq(*b"tx-udp-segmentation")
    });
    let Some(position) = position else {
        return Ok(false);
    };

    let blocks = count.div_ceil(32);
    let mut features = vec![GET_FEATURES, blocks];
    features.resize(2 + blocks as usize * 4, 0);
    // SAFETY: the reply is two words and at most `blocks` blocks of four.
    unsafe { ethtool(name, &mut features)? };
    let active = features[2 + position / 32 * 4 + 2];
    Ok(active >> (position % 32) & 1 == 1)
}

/// # Safety
/// `command` must have room for the kernel's reply to it.
unsafe fn ethtool(name: &str, command: &mut [u32]) -> io::Result<()> {
    let mut request = request_for(name);
    request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
    let socket = UnixDatagram::unbound()?;
    // SAFETY: the kernel writes only to `request` and, within its length, to `command`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

#[cfg(test)]
mod tests {
    use rekey_testbed::{Host, Need, Network, require};

    #[test]
    fn segmentation_feature_follows_ethtool() {
        if !require(Need::Namespaces) || !require(Need::Program("ethtool")) {
            return;
        }
        let [host, _peer] = Network::pair();
        for (state, on) in [("off", false), ("on", true)] {
            host.execute(&format!("ethtool -K net0 tx-udp-segmentation {state}"));
            let found = host.run(|| super::segments_udp(Host::INTERFACE));
            assert_eq!(found.unwrap(), on);
        }
    }
}
