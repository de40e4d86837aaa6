//! Keeping keys out of core dumps.

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};

use crate::Error;

/// Keeps the process's memory out of core dumps, and away from debuggers that lack root.
pub fn forbid_core_dumps() -> Result<(), Error> {
    let nothing = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    // The limit alone does not bind a dump that is piped to a handler such as systemd-coredump.
    setrlimit(Resource::Core, nothing)
        .and_then(|()| set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .map_err(|cause| Error::io("turn off core dumps", cause))
}
