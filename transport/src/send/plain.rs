//! The plain transport: one `sendmsg` per piece, or one per packet once segmentation has failed.
//! The other transports use its socket too.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use rustix::event::PollFlags;
use rustix::net::sockopt;
use socket2::{MsgHdr, SockAddr, Socket};

use super::stall::Stall;
use crate::batch::refuses_segments;
use crate::{Burst, Error, Family, Interface, SendSettings, socket, sys};

/// The kernel doubles this. More would overflow a device queue of the usual 1,000 packets.
const SEND_BUFFER_BYTES: usize = 1 << 20;

pub(crate) struct Plain {
    pub(crate) socket: Socket,
    segments: bool,
}

impl Plain {
    pub(crate) fn open(settings: &SendSettings, interface: &Interface) -> Result<Plain, Error> {
        let socket = socket::sending(interface, settings.family, settings.ttl, settings.source)?;
        let configure = || -> io::Result<()> {
            socket.set_nonblocking(true)?;
            if sockopt::set_socket_send_buffer_size_force(&socket, SEND_BUFFER_BYTES).is_err() {
                socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
            }
            match settings.family {
                Family::V4 => socket.set_tos_v4(settings.traffic_class().into())?,
                Family::V6 => socket.set_tclass_v6(settings.traffic_class().into())?,
            }
            sys::report_send_errors(&socket, settings.family)
        };
        configure().map_err(|cause| Error::io("set up the sending socket", cause))?;
        Ok(Plain {
            socket,
            segments: true,
        })
    }

    /// Sends the pieces in order. After an error, `pieces` holds those that may not have gone.
    pub(crate) fn send(&mut self, pieces: &mut VecDeque<Burst>) -> Result<(), Error> {
        while let Some(piece) = pieces.front() {
            self.send_piece(piece)?;
            pieces.pop_front();
        }
        Ok(())
    }

    fn send_piece(&mut self, piece: &Burst) -> Result<(), Error> {
        let mut refusal = None;
        if self.segments && piece.packets() > 1 {
            let control = sys::segment_message(piece.packet_bytes as u16);
            match self.send_message(piece, piece.bytes(), &control) {
                Err(Error::Io { cause, .. }) if refuses_segments(&cause) => refusal = Some(cause),
                outcome => return outcome,
            }
        }
        for packet in piece.bytes().chunks(piece.packet_bytes) {
            self.send_message(piece, packet, &[])?;
        }
        // Only now is it certain that the fault lay with segmentation.
        if let Some(cause) = refusal {
            tracing::warn!("UDP segmentation failed: {cause}; sending packets one by one");
            self.segments = false;
        }
        Ok(())
    }

    /// Waits until at least half of the socket's buffer is free.
    pub(crate) fn wait_for_room(&self, stall: &mut Stall) -> Result<(), Error> {
        loop {
            let events = socket::poll(&self.socket, PollFlags::OUT, stall.remaining()?)
                .map_err(|cause| Error::io("wait for the sending socket", cause))?;
            if events.contains(PollFlags::ERR) {
                sys::discard_queued_errors(&self.socket);
            }
            if events.contains(PollFlags::OUT) {
                return Ok(());
            }
        }
    }

    fn send_message(&self, piece: &Burst, bytes: &[u8], control: &[u8]) -> Result<(), Error> {
        let (to, buffers) = (SockAddr::from(piece.to), [IoSlice::new(bytes)]);
        let message = MsgHdr::new()
            .with_addr(&to)
            .with_buffers(&buffers)
            .with_control(control);
        let mut stall = Stall::default();
        let mut retried = false;
        loop {
            let Err(cause) = self.socket.sendmsg(&message, 0) else {
                return Ok(());
            };
            match cause.raw_os_error() {
                Some(libc::EINTR) => {}
                Some(libc::EAGAIN) => self.wait_for_room(&mut stall)?,
                Some(libc::ENOBUFS | libc::ENOMEM) => stall.pause()?,
                // An ICMP error about an earlier packet fails the next send, whatever that is.
                _ if sys::discard_queued_errors(&self.socket) && !retried => retried = true,
                _ => return Err(Error::io(format!("send to {}", piece.to), cause)),
            }
        }
    }
}
