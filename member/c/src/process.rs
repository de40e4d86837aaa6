//! Living in someone else's process: noticing its forks, and leaving its signals to it.

use std::mem::MaybeUninit;
use std::ptr;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How many forks lie between the first process and this one. Cheaper to read than the process ID.
static FORKS: AtomicUsize = AtomicUsize::new(0);

/// The process in which something was made.
pub(crate) struct Process(usize);

impl Process {
    pub fn current() -> Self {
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Ordering::Relaxed);
        }
        static WATCH: Once = Once::new();
        WATCH.call_once(|| {
            // SAFETY: the handler is async-signal-safe, and the library is never unloaded.
            let failure = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
            assert_eq!(failure, 0, "no memory for a fork handler");
        });
        Self(FORKS.load(Ordering::Relaxed))
    }

    pub fn is_current(&self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }
}

/// Runs `start` with all signals blocked, so that the threads which it starts never take one. A
/// program that reads its signals from `signalfd` or `sigwait` would otherwise die of them.
pub(crate) fn without_signals<T>(start: impl FnOnce() -> T) -> T {
    struct Restore(libc::sigset_t);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the set is the one that the same call gave below.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
        }
    }
    let (mut all, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
    // SAFETY: both point at sets, for which all zeroes is a value.
    let _restore = unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        Restore(before.assume_init())
    };
    start()
}
