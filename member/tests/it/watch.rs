//! `rekey-member watch` and `leave`, and the command line, as real processes on loopback.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;

use rekey_member::probe::Faults;
use rekey_testbed::{Process, Signal, free_port, wait_until};

use crate::site::{GROUP, Site, assert_ends, command, succeed};

#[test]
fn key_file_and_command_get_the_exported_key_until_eviction() {
    let site = Site::on_loopback("");
    let bob = site.probe(None, "bob", Faults::default());
    // The path and the label would run a command if they ever reached the shell's parser.
    let (key_file, label) = (site.path("key $(echo x)"), "srtp; $(exit 9)");
    let hook = r#"echo "hook $REKEY_EVENT $REKEY_FINGERPRINT $(cat) $REKEY_KEY_FILE""#;
    let flags = [
        "--key-file",
        key_file.to_str().unwrap(),
        "--label",
        label,
        "--key-bytes",
        "30",
        "--exec",
        hook,
    ];
    let mut alice = site.watch(None, "alice", &flags);
    let before = fs::File::open(&key_file).unwrap();

    site.rotate();
    let (epoch, fingerprint) = (site.show()["epoch"].clone(), site.fingerprint());
    let line: serde_json::Value =
        serde_json::from_str(&alice.stdout.line_containing(&fingerprint)).unwrap();
    assert_eq!(line["epoch"], epoch);
    site.wait_in_step([&bob.member]);
    let mut exported = [0; 30];
    bob.member
        .key()
        .unwrap()
        .export(label, &mut exported)
        .unwrap();
    let digits = hex::encode(exported);
    assert_eq!(
        fs::read_to_string(&key_file).unwrap(),
        format!("{digits}\n")
    );
    let after = fs::metadata(&key_file).unwrap();
    assert_eq!(after.permissions().mode() & 0o777, 0o600);
    assert_ne!(
        after.ino(),
        before.metadata().unwrap().ino(),
        "it was rewritten in place"
    );
    alice.stderr.line_containing(&format!(
        "hook key {fingerprint} {digits} {}",
        key_file.display()
    ));
    let limits = fs::read_to_string(format!("/proc/{}/limits", alice.id())).unwrap();
    let core = limits
        .lines()
        .find(|line| line.contains("core file"))
        .unwrap();
    assert!(
        core.split_whitespace().skip(4).take(2).eq(["0", "0"]),
        "{core}"
    );

    site.control(&["member", "evict", GROUP, "alice"]);
    assert_eq!(alice.wait().code(), Some(3));
    alice.stderr.line_containing("hook ended");
    assert_eq!(alice.stdout.rest(), [""; 0]);
    assert!(!key_file.exists());

    fs::write(&key_file, "left by an earlier run").unwrap();
    assert_ends(site.agent(None, "watch", "alice").args(flags), 3, "evicted");
    assert!(!key_file.exists());
    site.control(&["member", "add", GROUP, "alice"]);
    assert_eq!(
        site.watch(None, "alice", &flags).terminate().code(),
        Some(0)
    );
    assert!(key_file.exists());
}

#[test]
fn stuck_command_does_not_hold_up_keys() {
    let site = Site::on_loopback("");
    let mut alice = site.watch(
        None,
        "alice",
        &["--exec", "echo started; sleep 20; echo finished"],
    );
    alice.stderr.line_containing("started");
    site.rotate();
    alice.stdout.line_containing(&site.fingerprint());
    assert_eq!(alice.terminate().code(), Some(0));
    assert!(!alice.stderr.rest().contains(&"finished".to_owned()));
}

#[test]
fn key_is_dropped_at_its_lifetime_and_comes_back_with_the_gateway() {
    let mut site = Site::on_loopback(
        "keys.lifetime = '2s'\nkeys.activation = '50ms'\nkeys.grace = '200ms'\nkeys.heartbeat = '100ms'",
    );
    let key_file = site.path("key");
    let mut alice = site.watch(None, "alice", &["--key-file", key_file.to_str().unwrap()]);
    // With no churn at all, the gateway rotates.
    alice.stdout.line();
    site.gateway().process().signal(Signal::STOP);
    alice.stderr.line_containing("has expired and is dropped");
    wait_until("the key file to go", || !key_file.exists());
    site.gateway().process().signal(Signal::CONT);
    wait_until("the key file to come back", || key_file.exists());
}

#[test]
fn leave_takes_the_name_out_and_lets_it_come_back() {
    let site = Site::on_loopback("");
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| site.watch(None, name, &[]));
    assert_ends(
        &mut site.agent(None, "leave", "alice"),
        0,
        "left group feed",
    );
    assert_eq!(alice.wait().code(), Some(3));
    assert_eq!(site.control(&["member", "list", GROUP]), "bob\n");
    bob.stdout.line_containing(&site.fingerprint());
    site.watch(None, "alice", &[]);
}

#[test]
fn metrics_count_keys() {
    let site = Site::on_loopback("");
    let address = format!("127.0.0.1:{}", free_port());
    let mut alice = site.watch(None, "alice", &["--metrics", &address]);
    site.rotate();
    alice.stdout.line_containing(&site.fingerprint());
    let (_idle, mut scrape) = (
        TcpStream::connect(&address),
        TcpStream::connect(&address).unwrap(),
    );
    scrape
        .write_all(b"GET /metrics HTTP/1.1\r\nHost: member\r\n\r\n")
        .unwrap();
    let mut page = String::new();
    scrape.read_to_string(&mut page).unwrap();
    let sum = |name: &str| -> u64 {
        let samples = page.lines().filter(|line| {
            line.starts_with(&format!("rekeyd_member_{name}{{")) && line.contains("group=\"feed\"")
        });
        samples
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    };
    assert_eq!([sum("keys_total"), sum("has_key")], [2, 1], "{page}");
    assert_eq!(site.show()["epoch"], sum("epoch"));
}

#[test]
fn wrong_usage_gets_one_line_and_joins_nothing() {
    let site = Site::on_loopback("");
    let refused = |name, flags: &[&str], words| {
        let mut watch = Process::spawn(site.agent(None, "watch", name).args(flags));
        assert_eq!(watch.wait().code(), Some(2));
        let stderr = watch.stderr.rest();
        assert!(
            matches!(&stderr[..], [line] if line.contains(words)),
            "{stderr:?}"
        );
    };
    let path = |name| site.path(name).to_str().unwrap().to_owned();
    refused("alice", &["--key-bytes", "9000"], "--key-bytes");
    refused(
        "alice",
        &["--interface", "eth0/1"],
        "\"eth0/1\" does not exist",
    );
    refused(
        "alice",
        &["--key-file", &path("alice.cred")],
        "that is the credential",
    );
    refused(
        "alice",
        &["--key-file", &path("state")],
        "not a regular file",
    );
    refused(
        "alice",
        &["--key-file", &path("missing/key")],
        "cannot write in its folder",
    );
    fs::write(site.path("damaged.cred"), "version = 1\ngateways = [").unwrap();
    refused("damaged", &[], "damaged.cred\": line 2");
    assert_eq!(site.show()["members"], 0);
}

#[test]
fn man_page_and_completions_cover_the_flags() {
    for what in ["man", "bash", "zsh", "fish"] {
        let text =
            succeed(command(None, "rekey-member").args(["generate", what])).replace('\\', "");
        assert!(
            text.contains("key-file") && text.contains("at-eof"),
            "{what}"
        );
    }
}

#[test]
fn key_file_follows_the_group_while_nobody_reads_stdout() {
    let site = Site::on_loopback("");
    let key_file = site.path("key");
    let (mut stdout, _unread) = UnixStream::pair().unwrap();
    stdout.set_nonblocking(true).unwrap();
    while stdout.write(&[b' '; 4096]).is_ok() {}
    stdout.set_nonblocking(false).unwrap();
    let mut watch = site.agent(None, "watch", "alice");
    watch.arg("--key-file").arg(&key_file);
    let _alice = Process::spawn_printing_to(&mut watch, OwnedFd::from(stdout).into());

    wait_until("the first key", || key_file.exists());
    let first = fs::read(&key_file).unwrap();
    site.rotate();
    wait_until("the next key", || fs::read(&key_file).unwrap() != first);
    site.control(&["member", "evict", GROUP, "alice"]);
    wait_until("the key to be removed", || !key_file.exists());
}
