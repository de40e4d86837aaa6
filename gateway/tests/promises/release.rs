//! The programs of the latest release, built from git history, and those of this build.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, io};

use rekey_testbed::{Need, program, require};

/// The folder of this build's programs.
pub fn current() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| program("rekeyd").parent().unwrap().to_owned())
}

/// The folder of the release's programs, or `None` if the test must be skipped.
pub fn released() -> Option<&'static Path> {
    static FOLDER: OnceLock<Result<PathBuf, String>> = OnceLock::new();
    let given = env::var_os("REKEYD_RELEASE_PROGRAMS");
    if given.is_none() && !require(Need::Commit(commit())) {
        return None;
    }
    let folder = FOLDER.get_or_init(|| {
        given
            .map_or_else(build, fs::canonicalize)
            .map_err(|cause| cause.to_string())
    });
    match folder {
        Ok(folder) => Some(folder),
        Err(cause) => panic!("cannot get the programs of release {}: {cause}", commit()),
    }
}

/// [`released`], for a test that also needs etcd.
pub fn released_and_etcd() -> Option<&'static Path> {
    require(Need::Program("etcd")).then(released)?
}

fn commit() -> &'static str {
    include_str!("../../../DEVELOPERS.md")
        .lines()
        .find_map(|line| line.strip_prefix("| Commit | `")?.strip_suffix("` |"))
        .expect("DEVELOPERS.md names the latest release")
}

fn build() -> io::Result<PathBuf> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("release-{}", commit()));
    fs::create_dir_all(&folder)?;
    // Some test runners give each test a process of its own.
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;

    let source = folder.join("source");
    if !source.exists() {
        let (archive, unpacked) = (folder.join("source.tar"), folder.join("unpacked"));
        fs::create_dir_all(&unpacked)?;
        run(Command::new("git")
            .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
            .args(["archive", commit(), "--output"])
            .arg(&archive))?;
        run(Command::new("tar")
            .current_dir(&unpacked)
            .arg("-xf")
            .arg(&archive))?;
        fs::rename(unpacked, &source)?;
    }

    // Compiling it here too shows that it asks for nothing but what was released.
    let example = source.join("gateway/examples/library_user.rs");
    let program = include_str!("library/program.rs");
    let text = format!("#![allow(dead_code)]\n{program}\nfn main() {{}}\n");
    if !fs::read_to_string(&example).is_ok_and(|written| written == text) {
        fs::create_dir_all(example.parent().unwrap())?;
        fs::write(example, text)?;
    }

    let target = folder.join("target");
    run(Command::new(env!("CARGO"))
        .current_dir(source)
        .env("CARGO_TARGET_DIR", &target)
        .env("CARGO_INCREMENTAL", "0")
        .args(["build", "--locked", "--bins", "--example=library_user"])
        .args(["-prekeyd", "-prekey-member", "-prekey-loadgen"]))?;
    Ok(target.join("debug"))
}

fn run(command: &mut Command) -> io::Result<()> {
    let output = command.output()?;
    if output.status.success() {
        return Ok(());
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("{command:?} failed:\n{stderr}")))
}
