//! The calling thread's time slice, by `sched_setattr`.

use std::time::Duration;
use std::{io, mem};

/// Leaves its policy and its niceness as they are. Kernels before 6.12 ignore the slice.
pub(crate) fn set_time_slice(slice: Duration) -> io::Result<()> {
    // SAFETY: all zeroes is a valid `sched_attr`.
    let mut attributes: libc::sched_attr = unsafe { mem::zeroed() };
    let size = size_of::<libc::sched_attr>();
    // SAFETY: the kernel writes at most `size` bytes. Thread 0 is the caller.
    if unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) } != 0 {
        return Err(io::Error::last_os_error());
    }
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    attributes.sched_runtime = slice.as_nanos() as u64;
    // SAFETY: the kernel reads as many bytes as it has just put into the field `size`.
    match unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
