//! A UDP socket that answers from the address that was asked, even when bound to all of them.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Room for some thousands of requests. The kernel lowers it to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

pub struct Socket(UdpSocket);

/// The two ends of a request.
#[derive(Clone, Copy)]
pub struct Route {
    pub peer: SocketAddr,
    local: IpAddr,
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = crate::listener::bind(address, socket2::Type::DGRAM)?;
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        UdpSocket::from_std(socket.into()).map(Self)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The datagram's length, and the way back. A broadcast or multicast has none: every gateway
    /// that heard it would answer, and together they would amplify.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Option<Route>)> {
        let receive = || {
            let mut control = nix::cmsg_space!(in6_pktinfo);
            let mut parts = [IoSliceMut::new(buffer)];
            let message = recvmsg::<SockaddrStorage>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            let local = message.cmsgs()?.find_map(unicast_destination);
            let peer = message.address.as_ref().and_then(socket_address);
            Ok((
                message.bytes,
                peer.zip(local).map(|(peer, local)| Route { peer, local }),
            ))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    pub async fn reply(&self, route: Route, datagram: &[u8]) -> io::Result<()> {
        let send_with = |source: ControlMessage<'_>| {
            let peer = SockaddrStorage::from(route.peer);
            sendmsg(
                self.0.as_raw_fd(),
                &[IoSlice::new(datagram)],
                &[source],
                MsgFlags::empty(),
                Some(&peer),
            )?;
            Ok(())
        };
        let send = || match route.local {
            IpAddr::V4(local) => send_with(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr {
                    s_addr: local.to_bits().to_be(),
                },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(local) => send_with(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr {
                    s6_addr: local.octets(),
                },
                ipi6_ifindex: 0,
            })),
        };
        self.0.async_io(Interest::WRITABLE, send).await
    }
}

fn unicast_destination(control: ControlMessageOwned) -> Option<IpAddr> {
    match control {
        // The first is the address in the header, the second the one that the host would use.
        ControlMessageOwned::Ipv4PacketInfo(info)
            if info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr =>
        {
            Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => {
            Some(IpAddr::from(Ipv6Addr::from(info.ipi6_addr.s6_addr)))
                .filter(|address| !address.is_multicast())
        }
        _ => None,
    }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}
