//! The io_uring transport: a window of segmented sends in flight at once. All use of `tokio-uring`
//! is in this file.
//!
//! The kernel runs a window's sends in the order given, unless one has to wait. So a window is
//! submitted only when the socket's buffer has room for all of it.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use tokio_uring::Runtime;
use tokio_uring::buf::IoBuf;
use tokio_uring::net::UdpSocket;

use super::plain::Plain;
use super::stall::Stall;
use crate::batch::refuses_segments;
use crate::limits::STALL_LIMIT;
use crate::{Burst, Error, Interface, SendSettings, Transport, sys};

/// Small enough for the 64 KiB of locked memory that older systems allow.
const RING_ENTRIES: usize = 64;

/// About what the kernel charges a socket's buffer for a packet, beyond its bytes.
const PACKET_OVERHEAD_BYTES: usize = 1024;

pub(crate) struct Uring {
    /// Dropping it cancels the sends in flight, waits for them, and lets go of their buffers.
    runtime: Runtime,
    socket: Rc<UdpSocket>,
    /// The same socket, for the calls that do not go through the ring.
    plain: Plain,
    window_bytes: usize,
}

impl Uring {
    pub(crate) fn open(settings: &SendSettings, interface: &Interface) -> Result<Uring, Error> {
        if tokio::runtime::Handle::try_current().is_ok() {
            return Err(unavailable("it needs a thread outside any tokio runtime"));
        }
        let runtime = start_runtime().map_err(|cause| unavailable(explain(&cause)))?;
        let plain = Plain::open(settings, interface)?;
        let share =
            || io::Result::Ok((plain.socket.try_clone()?, plain.socket.send_buffer_size()?));
        let (socket, buffer_bytes) =
            share().map_err(|cause| Error::io("set up the sending socket", cause))?;
        Ok(Uring {
            runtime,
            socket: Rc::new(UdpSocket::from_std(socket.into())),
            plain,
            window_bytes: buffer_bytes / 2,
        })
    }

    /// Sends the pieces. After an error, `pieces` holds those that may not have gone.
    pub(crate) fn send(&mut self, pieces: &mut VecDeque<Burst>) -> Result<(), Error> {
        let mut stall = Stall::default();
        let mut most_sends = RING_ENTRIES;
        let mut retried = false;
        while !pieces.is_empty() {
            self.plain.wait_for_room(&mut stall)?;
            let waiting = pieces.len();
            let failure = self.send_window(pieces, most_sends)?;
            if pieces.len() < waiting {
                (stall, retried) = (Stall::default(), false);
            }
            let Some(cause) = failure else { continue };
            // A send that is tried again has been overtaken by the rest of its window.
            most_sends = 1;
            match cause.raw_os_error() {
                Some(libc::ENOBUFS | libc::ENOMEM | libc::EAGAIN | libc::EINTR) => stall.pause()?,
                _ if pieces[0].packets() > 1 && refuses_segments(&cause) => {
                    return Err(unavailable(format!("UDP segmentation failed: {cause}")));
                }
                // An ICMP error about an earlier packet fails the next send, whatever that is.
                _ if !retried => retried = true,
                _ => return Err(Error::io(format!("send to {}", pieces[0].to), cause)),
            }
        }
        Ok(())
    }

    /// Sends from the front of `pieces` and removes those that went. Returns the first failure.
    fn send_window(
        &self,
        pieces: &mut VecDeque<Burst>,
        most_sends: usize,
    ) -> Result<Option<io::Error>, Error> {
        let mut charged = 0;
        let window = pieces.iter().take(most_sends).take_while(|piece| {
            let has_room = charged < self.window_bytes;
            charged += piece.range.len() + piece.packets() * PACKET_OVERHEAD_BYTES;
            has_room
        });
        let outcomes = self.runtime.block_on(async {
            let start =
                |piece: &Burst| tokio_uring::spawn(send(self.socket.clone(), piece.clone()));
            let sends: Vec<_> = window.map(start).collect();
            let finish = async {
                let mut outcomes = Vec::with_capacity(sends.len());
                for send in sends {
                    outcomes.push(send.await.unwrap_or_else(|panic| Err(panic.into())));
                }
                outcomes
            };
            tokio::time::timeout(STALL_LIMIT, finish).await
        });
        let mut outcomes = outcomes.map_err(|_| Error::Stalled)?.into_iter();
        let mut failure = None;
        pieces.retain(|_| match outcomes.next() {
            Some(Ok(())) => false,
            Some(Err(cause)) => {
                failure.get_or_insert(cause);
                true
            }
            None => true,
        });
        Ok(failure)
    }
}

async fn send(socket: Rc<UdpSocket>, piece: Burst) -> io::Result<()> {
    let control =
        (piece.packets() > 1).then(|| sys::segment_message(piece.packet_bytes as u16).to_vec());
    let to = Some(piece.to);
    let (outcome, ..) = socket.sendmsg(vec![InFlight(piece)], to, control).await;
    outcome.map(drop)
}

/// Keeps a piece's buffer alive while the kernel may read it.
struct InFlight(Burst);

// SAFETY: the bytes lie in the heap block of a `Vec` behind an `Arc`. They do not move with
// `InFlight`, and nobody can change or free them while it holds its clone of the `Arc`.
unsafe impl IoBuf for InFlight {
    fn stable_ptr(&self) -> *const u8 {
        self.0.bytes().as_ptr()
    }

    fn bytes_init(&self) -> usize {
        self.0.range.len()
    }

    fn bytes_total(&self) -> usize {
        self.0.range.len()
    }
}

fn start_runtime() -> io::Result<Runtime> {
    // `tokio-uring` would hang if only `io_uring_enter` were forbidden, and leaks descriptors when
    // it fails to start, so try a bare ring first.
    tokio_uring::uring_builder().build(2)?.submit()?;
    Runtime::new(tokio_uring::builder().entries(RING_ENTRIES as u32))
}

fn explain(cause: &io::Error) -> String {
    let meaning = match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "io_uring is forbidden, as by Docker's seccomp profile or kernel.io_uring_disabled"
        }
        Some(libc::ENOSYS) => "io_uring is missing from the kernel or hidden by a seccomp filter",
        Some(libc::ENOMEM) => "io_uring is short of locked memory (raise `ulimit -l`)",
        _ => "io_uring did not start",
    };
    format!("{meaning}: {cause}")
}

fn unavailable(reason: impl Into<String>) -> Error {
    Error::Unavailable {
        transport: Transport::Uring,
        reason: reason.into(),
    }
}
