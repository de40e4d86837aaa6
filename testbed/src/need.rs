//! What a test needs from the machine, and skipping it aloud when that is missing.

use std::io::Write;
use std::process::Command;
use std::{env, io, thread};

use crate::namespace::Namespace;

/// Something that not every machine has.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// To run as root.
    Root,
    /// To make network namespaces: root, `ip`, and no container that forbids it.
    Namespaces,
    /// A program on `PATH`.
    Program(&'static str),
    /// A commit in the git history of the source tree, which an archive or a shallow clone lacks.
    Commit(&'static str),
}

impl Need {
    /// Why the need is not met, if it is not.
    pub fn missing(self) -> Option<String> {
        match self {
            Need::Root => (!rustix::process::geteuid().is_root()).then(|| "needs root".to_owned()),
            Need::Namespaces => Need::Root
                .missing()
                .or_else(|| Need::Program("ip").missing())
                .or_else(|| {
                    let cause = Namespace::create().err()?;
                    Some(format!("needs network namespaces: {cause}"))
                }),
            Need::Program(name) => {
                let path = env::var_os("PATH").unwrap_or_default();
                let found = env::split_paths(&path).any(|folder| folder.join(name).is_file());
                (!found).then(|| format!("needs `{name}` on PATH"))
            }
            Need::Commit(commit) => {
                let shown = Command::new("git")
                    .args(["cat-file", "-e", &format!("{commit}^{{commit}}")])
                    .current_dir(env!("CARGO_MANIFEST_DIR"))
                    .output();
                let found = shown.is_ok_and(|output| output.status.success());
                (!found).then(|| format!("needs git, and commit {commit} in the history"))
            }
        }
    }
}

/// Whether the calling test can run. If not, prints why; the test should then return.
///
/// Panics instead when `REKEYD_TEST_ALL=1`, so that CI skips nothing.
#[must_use]
pub fn require(need: Need) -> bool {
    let Some(reason) = need.missing() else {
        return true;
    };
    let thread = thread::current();
    let test = thread.name().unwrap_or("test");
    if env::var_os("REKEYD_TEST_ALL").is_some_and(|value| value == "1") {
        panic!("{test} {reason}, and REKEYD_TEST_ALL=1 forbids skipping it");
    }
    // The harness hides what `eprintln!` writes in a test that passes.
    let _ = writeln!(io::stderr(), "skipped: {test} {reason}");
    false
}
