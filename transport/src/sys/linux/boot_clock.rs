//! A clock that counts the time for which the machine was suspended.

use std::time::Duration;

pub(crate) fn time_since_boot() -> Duration {
    // SAFETY: all zeroes is a valid `timespec`, and the call writes nothing but it.
    let (outcome, time) = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time), time)
    };
    assert_eq!(outcome, 0, "Linux has had this clock since 2.6.39");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
