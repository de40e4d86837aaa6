//! What the kernel knows of this process, and the limits that it sets.

use std::fs;

use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

pub fn peak_memory_bytes() -> Option<u64> {
    kibibyte_field("/proc/self/status", "VmHWM:")
}

/// The machine's memory, or the container's if that is less.
pub fn memory_limit_bytes() -> Option<u64> {
    let container = fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    let container = container.and_then(|text| text.trim().parse().ok());
    kibibyte_field("/proc/meminfo", "MemTotal:")
        .into_iter()
        .chain(container)
        .min()
}

/// Processor time of all threads so far.
pub fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Each probe has two sockets. If the limit stays low, opening one of them says so.
pub fn allow_many_sockets() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

fn kibibyte_field(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
