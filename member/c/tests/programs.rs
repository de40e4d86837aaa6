//! C programs, built against the library as `install` lays it out, with a real gateway.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use rekey_member::{Credential, Options, blocking};
use rekey_testbed::{Gateway, Need, Process, program, require};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn every_call_keeps_its_word_under_address_sanitizer() {
    if !require(Need::Program("pkg-config")) {
        return;
    }
    let gateway = Gateway::init().with("keys.grace", "'30s'").started();
    gateway.ctl("group create feed");
    gateway.ctl("member add feed alice bob rust");
    let calls = compile(&gateway, "tests/calls.c", Linking::Shared);
    let credential = Credential::read(File::open(gateway.credential("rust")).unwrap()).unwrap();
    let rust = blocking::Member::connect(&credential, "feed", &Options::default()).unwrap();
    let mut keys = rust.events();
    keys.next_key().unwrap();

    let credentials = ["alice", "bob", "stranger"].map(|name| gateway.credential(name));
    let mut calls = Process::spawn(Command::new(calls).args(credentials));
    assert_eq!(calls.stdout.line(), "rotate");
    gateway.ctl("group rotate feed");
    let (key, mut exported) = (keys.next_key().unwrap(), [0; 4]);
    key.export("srtp", &mut exported).unwrap();
    let exported = u32::from_be_bytes(exported);
    assert_eq!(
        calls.stdout.line(),
        format!("{} {} {exported:08x}", key.epoch(), key.fingerprint())
    );
    gateway.ctl("member evict feed bob");
    assert!(calls.wait().success());
    assert_eq!(calls.stderr.rest(), [""; 0]);
}

#[test]
fn example_linked_statically_answers_a_pipe_until_it_is_evicted() {
    if !require(Need::Program("pkg-config")) {
        return;
    }
    let gateway = Gateway::start();
    gateway.ctl("group create feed");
    gateway.ctl("member add feed alice bob");
    let echo = compile(&gateway, "examples/echo.c", Linking::Static);
    let mut bob = Process::spawn(
        Command::new(echo)
            .arg(gateway.credential("bob"))
            .arg("feed"),
    );
    let mut alice = Process::spawn(
        Command::new(program("rekey-member"))
            .args(["pipe", "--group", "feed", "--credential"])
            .arg(gateway.credential("alice")),
    );
    bob.stderr.line_containing("epoch");
    alice.write_line("ping 1");
    assert_eq!(bob.stdout.line(), "ping 1");
    assert_eq!(alice.stdout.line(), "pong 1");

    gateway.ctl("member evict feed bob");
    assert_eq!(bob.wait().code(), Some(3));
    bob.stderr.line_containing("evicted");
}

enum Linking {
    Shared,
    Static,
}

/// Installs the library in the gateway's folder, and builds a program there.
fn compile(gateway: &Gateway, source: &str, linking: Linking) -> PathBuf {
    let prefix = gateway.folder().join("prefix");
    let built = std::env::current_exe().unwrap();
    let mut install = Command::new(Path::new(SOURCE).join("install"));
    succeed(
        install
            .arg("--from")
            .args([built.parent().unwrap(), &prefix]),
    );

    let mut flags = Command::new("pkg-config");
    flags.env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"));
    flags.args(["--cflags", "--libs", "rekey-member"]);
    let mut cc = Command::new("cc");
    cc.args(["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]);
    match linking {
        Linking::Shared => {
            let mut path = OsString::from("-Wl,-rpath,");
            path.push(prefix.join("lib"));
            cc.args(["-g", "-pthread", "-fsanitize=address,undefined"]);
            cc.arg(path);
        }
        Linking::Static => {
            fs::remove_file(prefix.join("lib/librekey_member.so")).unwrap();
            flags.arg("--static");
        }
    }
    let program = prefix.join("program");
    cc.arg(Path::new(SOURCE).join(source))
        .arg("-o")
        .arg(&program);
    succeed(cc.args(succeed(&mut flags).split_whitespace()));
    program
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {stderr}");
    String::from_utf8(output.stdout).unwrap()
}
