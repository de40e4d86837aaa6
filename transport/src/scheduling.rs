//! Which core the calling thread runs on, and how soon.

use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Error;

/// The cores that the calling thread may run on, in rising order.
pub fn allowed_cores() -> Result<Vec<usize>, Error> {
    let set = sched_getaffinity(None).map_err(|cause| Error::io("list the cores", cause))?;
    Ok((0..CpuSet::MAX_CPU)
        .filter(|&core| set.is_set(core))
        .collect())
}

/// Keeps the calling thread, and threads that it starts later, on one of its [`allowed_cores`].
pub fn pin_to_core(core: usize) -> Result<(), Error> {
    let allowed = allowed_cores()?;
    if !allowed.contains(&core) {
        return Err(Error::NoSuchCore { core, allowed });
    }
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).map_err(|cause| Error::io(format!("pin to core {core}"), cause))
}

/// Asks for short time slices. The calling thread gets no more processor time, but when it wakes it
/// need not wait for the end of a busy thread's slice.
pub fn shorten_time_slice(slice: Duration) -> Result<(), Error> {
    crate::sys::set_time_slice(slice).map_err(|cause| Error::io("shorten the time slice", cause))
}
