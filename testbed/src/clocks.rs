//! Clocks that a test sets, for the programs that it starts.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use tempfile::TempDir;

const WALL_AT: u64 = 0;
const BOOT_AT: u64 = 8;
const STALL_AT: u64 = 16;

/// The clocks of one pretended machine. They need `cc`, and programs that link glibc dynamically.
///
/// The kernel's stamps on datagrams stay by the real wall clock.
pub struct Clocks {
    folder: TempDir,
    shifts: File,
}

impl Clocks {
    #[expect(clippy::new_without_default, reason = "it runs a compiler")]
    pub fn new() -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        fs::write(folder.path().join("clocks.so"), library()).expect("write the library");
        let shifts = File::create_new(folder.path().join("shifts")).expect("create a file");
        shifts.set_len(24).expect("size the file");
        Self { folder, shifts }
    }

    /// Makes the command's program go by these clocks.
    pub fn govern<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("LD_PRELOAD", self.folder.path().join("clocks.so"))
            .env("REKEY_TEST_CLOCKS", self.folder.path().join("shifts"))
    }

    /// Sets the wall clock this far ahead of the real one.
    pub fn set_wall(&self, ahead_seconds: i64) {
        self.write(WALL_AT, ahead_seconds * 1_000_000_000);
    }

    /// As if the machine had just woken from a suspension of this length.
    pub fn suspend(&self, length: Duration) {
        let mut before = [0; 8];
        let read = self.shifts.read_exact_at(&mut before, BOOT_AT);
        read.expect("read the shift");
        self.write(
            BOOT_AT,
            i64::from_ne_bytes(before) + length.as_nanos() as i64,
        );
    }

    /// Makes each look at an interface take this long, as while the kernel reconfigures another.
    pub fn stall_interface_checks(&self, length: Duration) {
        self.write(STALL_AT, length.as_nanos() as i64);
    }

    fn write(&self, at: u64, nanoseconds: i64) {
        let written = self.shifts.write_all_at(&nanoseconds.to_ne_bytes(), at);
        written.expect("write the shift");
    }
}

fn library() -> &'static [u8] {
    static BUILT: OnceLock<Vec<u8>> = OnceLock::new();
    BUILT.get_or_init(|| {
        let folder = TempDir::new().expect("a temporary folder");
        fs::write(folder.path().join("clocks.c"), include_str!("clocks.c")).expect("write it");
        let flags = "-shared -fPIC -Wall -Wextra -Werror -o clocks.so clocks.c -ldl".split(' ');
        let built = Command::new("cc").args(flags).current_dir(&folder).output();
        let built = built.expect("start cc");
        assert!(built.status.success(), "{built:?}");
        fs::read(folder.path().join("clocks.so")).expect("read the library")
    })
}
