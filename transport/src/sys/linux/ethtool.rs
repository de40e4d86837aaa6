//! What a network device can do by itself.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use super::device::request_for;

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
