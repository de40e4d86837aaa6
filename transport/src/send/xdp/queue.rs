//! An AF_XDP socket on one queue of a device, with its frame memory and rings.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;

use rustix::io::Errno;
use rustix::net::{SendFlags, sockopt};
use xdp::nic::NicIndex;
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, RingConfigBuilder, Umem, WakableFillRing, WakableTxRing};

use super::frame::ETHERNET_BYTES;
use super::unavailable;
use crate::send::stall::Stall;
use crate::{Error, Interface};

/// Frames for sending, and the size of each ring, so that no ring can be full.
const FRAMES: usize = 512;
/// Frames per wake-up: as many as the kernel sends per call in copy mode.
const FRAMES_PER_KICK: usize = 32;
/// What a frame holds, once the `xdp` crate has kept back its headroom.
const SMALL_FRAME_BYTES: usize = 2048 - 256;
const LARGE_FRAME_BYTES: usize = 4096 - 256;
/// Device queues to try, in case another AF_XDP socket has the first.
const MAX_QUEUES: u32 = 16;
/// [`Queue::kick`] wakes the driver instead, since it can tell the kernel's errors apart.
const NO_WAKE_UP: bool = false;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The card reads our frames. Needs support in the driver.
    ZeroCopy,
    /// The kernel copies each frame into a socket buffer. Works on any device.
    Copy,
}

pub(super) struct Queue {
    /// Written, but not yet on the ring. Points into `memory`, so it is dropped first.
    staged: HeapSlab,
    transmit: WakableTxRing,
    completion: CompletionRing,
    _fill: WakableFillRing,
    socket: XdpSocket,
    memory: Umem,
    mode: Mode,
    /// Frames on the ring or with the device.
    in_flight: usize,
}

impl Queue {
    /// Opens the first of `modes` that works.
    pub(super) fn open(interface: &Interface, mtu: usize, modes: &[Mode]) -> Result<Queue, Error> {
        let limit = LARGE_FRAME_BYTES - ETHERNET_BYTES;
        if mtu > limit {
            return Err(unavailable(format!(
                "MTU {mtu} is above its limit of {limit}"
            )));
        }
        let mut reason = String::new();
        for &mode in modes {
            if !reason.is_empty() {
                tracing::info!("{reason}; trying copy mode");
            }
            match Queue::on_free_queue(interface, mtu, mode) {
                Ok(queue) => return Ok(queue),
                Err(failure) => reason = explain(&interface.name, mode, &failure),
            }
        }
        Err(unavailable(reason))
    }

    pub(super) fn mode(&self) -> Mode {
        self.mode
    }

    /// Queues one frame, no larger than the MTU allows, which `write` fills in.
    pub(super) fn push(
        &mut self,
        bytes: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        // SAFETY: the frame goes to `staged`, then to the ring; neither outlives `memory`.
        let frame = unsafe { self.memory.alloc() };
        let mut frame = frame.expect("room is made for a whole batch before it starts");
        frame
            .adjust_tail(bytes as i32)
            .expect("frames are sized for the MTU");
        write(&mut frame);
        self.staged.push_front(frame);
        if self.staged.len() == FRAMES_PER_KICK {
            self.submit(FRAMES - FRAMES_PER_KICK)?;
        }
        Ok(())
    }

    /// Returns once the device has finished with every frame.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        self.submit(0)
    }

    /// Sends the staged frames, and waits until no more than `most_in_flight` are unfinished.
    fn submit(&mut self, most_in_flight: usize) -> Result<(), Error> {
        // SAFETY: the frames are from `memory`, which is this socket's and outlives the ring.
        let queued = unsafe { self.transmit.send(&mut self.staged, NO_WAKE_UP) };
        self.in_flight += queued.expect("only a wake-up can fail");
        let mut stall = Stall::default();
        loop {
            match self.kick() {
                Ok(()) | Err(Errno::AGAIN | Errno::NOBUFS | Errno::NOMEM | Errno::INTR) => {}
                Err(Errno::BUSY) if self.mode == Mode::ZeroCopy => {}
                Err(Errno::BUSY) => {
                    return Err(unavailable("the device dropped a frame; is its link up?"));
                }
                Err(cause) => return Err(unavailable(format!("sending failed: {cause}"))),
            }
            let finished = self.completion.dequeue(&mut self.memory, FRAMES);
            self.in_flight -= finished;
            if self.in_flight <= most_in_flight {
                return Ok(());
            } else if finished > 0 {
                stall = Stall::default();
            } else {
                stall.pause().map_err(|why| unavailable(why.to_string()))?;
            }
        }
    }

    fn kick(&self) -> Result<(), Errno> {
        rustix::net::send(self.descriptor(), &[], SendFlags::DONTWAIT).map(drop)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: `socket` keeps the descriptor open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.socket.raw_fd()) }
    }

    /// The kernel frees a queue some time after its last socket closed, so busy ones are waited for.
    fn on_free_queue(interface: &Interface, mtu: usize, mode: Mode) -> Result<Queue, Failure> {
        let mut stall = Stall::default();
        loop {
            for queue in 0..MAX_QUEUES {
                match Queue::bind(interface, queue, mtu, mode) {
                    Err(Failure(Step::Bind, cause)) if is(&cause, Errno::BUSY) => {}
                    Err(Failure(Step::Bind, cause)) if queue > 0 && is(&cause, Errno::INVAL) => {
                        break;
                    }
                    outcome => return outcome,
                }
            }
            if stall.pause().is_err() {
                return Err(Failure(Step::Bind, Errno::BUSY.into()));
            }
        }
    }

    fn bind(interface: &Interface, queue: u32, mtu: usize, mode: Mode) -> Result<Queue, Failure> {
        // In zero-copy mode the driver receives into our frames too, and hands what comes to the
        // stack. Without frames for that, the queue's ordinary traffic would stop.
        let receive_frames = if mode == Mode::ZeroCopy { FRAMES } else { 0 };
        let frame_size = match ETHERNET_BYTES + mtu {
            ..=SMALL_FRAME_BYTES => FrameSize::TwoK,
            _ => FrameSize::FourK,
        };
        let layout = UmemCfgBuilder {
            frame_size,
            frame_count: (FRAMES + receive_frames) as u32,
            ..UmemCfgBuilder::default()
        };
        let rings = RingConfigBuilder {
            rx_count: 0,
            tx_count: FRAMES as u32,
            fill_count: FRAMES as u32,
            completion_count: FRAMES as u32,
        };
        let mut builder = XdpSocketBuilder::new()?;
        let mut memory = Umem::map(layout.build().expect("a valid layout"))
            .map_err(|cause| Failure(Step::Memory, cause))?;
        // These ask for need-wakeup. Without it, a driver whose receive ring is larger than our
        // fill ring polls for more frames without end.
        let (mut rings, mut flags) =
            builder.build_wakable_rings(&memory, rings.build().expect("powers of two"))?;
        // SAFETY: `memory` is this socket's, and outlives the ring.
        unsafe {
            rings
                .fill_ring
                .enqueue(&mut memory, receive_frames, NO_WAKE_UP)
        }
        .expect("only a wake-up can fail");
        match mode {
            Mode::ZeroCopy => flags.force_zerocopy(),
            Mode::Copy => flags.force_copy(),
        }
        let queue = Queue {
            socket: builder.bind(NicIndex::new(interface.index), queue, flags)?,
            staged: HeapSlab::with_capacity(FRAMES_PER_KICK),
            transmit: rings.tx_ring.expect("asked for above"),
            completion: rings.completion_ring,
            _fill: rings.fill_ring,
            memory,
            mode,
            in_flight: 0,
        };
        // Copy mode charges each frame in flight to this buffer. A smaller one only slows it.
        let _ = sockopt::set_socket_send_buffer_size(queue.descriptor(), FRAMES * 2048);
        // Some drivers accept a zero-copy socket that they will not send from.
        match queue.kick() {
            Ok(()) | Err(Errno::AGAIN | Errno::BUSY) => Ok(queue),
            Err(cause) => Err(Failure(Step::Kick, cause.into())),
        }
    }
}

/// The step at which opening a socket failed, and the cause.
struct Failure(Step, io::Error);

enum Step {
    Socket,
    Memory,
    Bind,
    Kick,
}

impl From<SocketError> for Failure {
    fn from(error: SocketError) -> Failure {
        match error {
            SocketError::SocketCreation(cause) => Failure(Step::Socket, cause),
            SocketError::Bind(cause) => Failure(Step::Bind, cause),
            SocketError::SetSockOpt { inner, .. }
            | SocketError::GetSockOpt { inner, .. }
            | SocketError::RingMap { inner, .. } => Failure(Step::Memory, inner),
        }
    }
}

fn explain(name: &str, mode: Mode, Failure(step, cause): &Failure) -> String {
    let meaning = match (step, Errno::from_io_error(cause)) {
        (Step::Socket, Some(Errno::PERM | Errno::ACCESS)) => "AF_XDP needs root or CAP_NET_RAW",
        (Step::Socket, Some(Errno::AFNOSUPPORT)) => {
            "AF_XDP is missing from the kernel or hidden by RestrictAddressFamilies"
        }
        (Step::Memory, Some(Errno::NOBUFS | Errno::NOMEM | Errno::PERM)) => {
            "AF_XDP is short of locked memory (raise `ulimit -l` to 8 MiB, or grant CAP_IPC_LOCK)"
        }
        (Step::Bind, Some(Errno::BUSY)) => {
            &format!("other AF_XDP sockets hold the queues of {name:?}")
        }
        (Step::Bind, _) if mode == Mode::ZeroCopy => {
            &format!("the driver of {name:?} has no zero-copy mode")
        }
        (Step::Kick, _) if mode == Mode::ZeroCopy => {
            &format!("zero-copy on {name:?} may need an XDP program attached, or a link")
        }
        _ => &format!("AF_XDP does not work on {name:?}"),
    };
    format!("{meaning}: {cause}")
}

fn is(cause: &io::Error, errno: Errno) -> bool {
    Errno::from_io_error(cause) == Some(errno)
}
