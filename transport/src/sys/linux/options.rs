//! Socket options that only Linux has.

use std::io;

use rustix::net::sockopt;
use socket2::{SockFilter, Socket};

use crate::Family;
use crate::sys::Interface;

pub(crate) fn tie_to_interface(socket: &Socket, interface: &Interface) -> io::Result<()> {
    socket.bind_device(Some(interface.name.as_bytes()))
}

/// Goes past `net.core.rmem_max`, with `CAP_NET_ADMIN`.
pub(crate) fn force_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    Ok(sockopt::set_socket_recv_buffer_size_force(socket, bytes)?)
}

/// For a socket that is bound to the wildcard.
pub(crate) fn hear_joined_multicast_only(socket: &Socket, family: Family) -> io::Result<()> {
    ignore_unjoined_multicast(socket, family)?;
    socket.attach_filter(&multicast_only(family))
}

/// By default a socket hears every address that any socket of the host has joined.
pub(crate) fn ignore_unjoined_multicast(socket: &Socket, family: Family) -> io::Result<()> {
    let outcome = match family {
        Family::V4 => socket.set_multicast_all_v4(false),
        Family::V6 => socket.set_multicast_all_v6(false),
    };
    match outcome {
        // Emulators such as qemu-user lack it. It only saves work: a member checks all that it hears.
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => Ok(()),
        outcome => outcome,
    }
}

/// A socket for several addresses must bind to the wildcard, which would let unicast in. This
/// classic BPF program looks at the first byte of the destination address.
fn multicast_only(family: Family) -> [SockFilter; 5] {
    use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SKF_NET_OFF};
    let (offset, mask, prefix) = match family {
        Family::V4 => (16, 0xf0, 0xe0),
        Family::V6 => (24, 0xff, 0xff),
    };
    let step =
        |code: u32, skip_if_false, operand| SockFilter::new(code as u16, 0, skip_if_false, operand);
    [
        step(BPF_LD | BPF_B | BPF_ABS, 0, (SKF_NET_OFF + offset) as u32),
        step(BPF_ALU | BPF_AND, 0, mask),
        step(BPF_JMP | BPF_JEQ, 1, prefix),
        step(BPF_RET, 0, u32::MAX),
        step(BPF_RET, 0, 0),
    ]
}
