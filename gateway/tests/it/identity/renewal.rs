//! Members renew their credentials, and take up those that replace them.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rekey_member::{CredentialFile, Denial, Error, Member, Options, Refusal, blocking};
use rekey_testbed::{Gateway, Process, Signal, free_port, wait_for, wait_until};

use super::{listed, member_command, renew, run_ctl, run_member, succeeded};
use crate::caller::{assert_fails, join, load, with_open_group};

fn options() -> Options {
    let mut options = Options::default();
    options.wait_until_ready = false;
    options.timeout = rekey_testbed::PATIENCE;
    options
}

fn watch(gateway: &Gateway<'_>, flags: &str) -> Process {
    let mut watch = Process::spawn(&mut member_command(
        gateway,
        &format!("watch --group g {flags}"),
    ));
    watch.stdout.line();
    watch
}

/// With `REKEYD_TEST_LONG=1`: 1,000 members with one-minute credentials, for five minutes.
#[test]
fn fleet_renews_through_a_restart_and_ends_in_step() {
    let (count, lifetime, run) = match std::env::var_os("REKEYD_TEST_LONG") {
        Some(_) => (1000, 60, 300),
        None => (10, 15, 16),
    };
    let mut gateway = with_open_group(Gateway::init());
    let names: String = (0..count).map(|number| format!("m-{number}\n")).collect();
    fs::write(gateway.folder().join("names"), names).unwrap();
    succeeded(run_ctl(&gateway, "member import g names"));
    let issue =
        format!("credential issue --from names --out all --renewable --lifetime {lifetime}s");
    succeeded(run_ctl(&gateway, &issue));

    let (runtime, began) = (tokio::runtime::Runtime::new().unwrap(), Instant::now());
    let start = |number| {
        let path = gateway.folder().join(format!("all/m-{number}.credential"));
        let file = CredentialFile::open(&path).unwrap();
        let member = runtime.block_on(Member::connect(file.credential(), "g", &options()));
        let member = member.unwrap();
        member.follow_file(file);
        (member, path)
    };
    let members: Vec<_> = (0..count).map(start).collect();
    // It is down just as the first of a round of renewals fall due.
    let wait_for_second = |second| {
        std::thread::sleep(Duration::from_secs(second).saturating_sub(began.elapsed()));
    };
    wait_for_second(run / 2 - lifetime / 10);
    gateway.kill();
    wait_for_second(run / 2);
    gateway.run();
    wait_for_second(run);

    let fingerprint = gateway.json("group rotate g")["fingerprint"].clone();
    for (member, path) in &members {
        wait_until("each member to hold the new key", || {
            let key = member.key();
            key.is_ok_and(|key| fingerprint == key.fingerprint().to_string())
        });
        join(&load(path)).unwrap();
    }
    assert_eq!(listed(&gateway, "--state valid").len(), count);
    let series = r#"rekeyd_credential_exchanges_total{action="renew",result="ok"}"#;
    println!("{} renewals since the restart", gateway.metric(series));
}

#[test]
fn only_a_renewable_credential_of_an_unrevoked_name_renews() {
    let mut gateway = with_open_group(Gateway::init());
    let plain = load(gateway.credential("ann"));
    assert_eq!(
        renew(&plain).unwrap_err(),
        Error::Denied(Denial::NotRenewable)
    );

    let path = gateway.credential_with("bob", &["--renewable"]);
    let (first, line) = (
        load(&path),
        format!("renew --credential {}", path.display()),
    );
    succeeded(run_member(&gateway, &line));
    let (text, second) = (first.to_text(), load(&path));
    assert!(
        !second
            .to_text()
            .contains(text.split_once("private_key =").unwrap().1)
    );
    join(&second).unwrap();
    assert!(gateway.json("credential list bob")[0]["renewed"].is_string());
    let log = &mut gateway.process().stderr;
    assert!(
        log.line_containing("credential_renew")
            .contains("not_renewable")
    );
    assert!(log.line_containing("credential_renew").contains("bob"));

    gateway.ctl("credential revoke bob");
    gateway.ctl("member add g bob");
    join(&load(gateway.credential("bob"))).unwrap();
    for credential in [first, second] {
        assert_eq!(renew(&credential).unwrap_err(), Error::CredentialRevoked);
        assert_eq!(join(&credential).unwrap_err(), Refusal::Revoked);
    }
    assert_fails(run_member(&gateway, &line), 3, "revoked");
}

#[test]
fn caller_saves_the_renewal_and_is_asked_again_after_a_failure() {
    let gateway = with_open_group(Gateway::init());
    let first = load(gateway.credential_with("ann", &["--renewable", "--lifetime", "8s"]));
    let member = blocking::Member::connect(&first, "g", &options()).unwrap();
    let offered = Arc::new(Mutex::new(Vec::new()));
    let offers = offered.clone();
    member.save_renewals_with(move |credential| {
        let mut offers = offers.lock().unwrap();
        offers.push(credential.clone());
        match offers.len() {
            1 => Err(io::Error::other("the disk is full")),
            _ => Ok(()),
        }
    });
    wait_until("a renewal to be unsaved", || !member.is_credential_saved());
    wait_until("it to be saved", || member.is_credential_saved());
    let saved = offered.lock().unwrap()[1].clone();
    assert!(saved.expires() > first.expires());
    join(&saved).unwrap();
}

#[test]
fn renewing_member_outlasts_its_first_credential_where_expiry_evicts() {
    let gateway = with_open_group(Gateway::init());
    gateway.ctl("group set g --evict-expired");
    let renewing = load(gateway.credential_with("ann", &["--renewable", "--lifetime", "12s"]));
    let _member = blocking::Member::connect(&renewing, "g", &options()).unwrap();
    join(&load(
        gateway.credential_with("bob", &["--lifetime", "13s"]),
    ))
    .unwrap();
    gateway.wait_for_metric("rekeyd_expired_members_total", 1.0);
    assert_eq!(gateway.ctl("member list g"), "ann\n");
}

#[test]
fn renewals_of_a_read_only_credential_outlast_it_and_yield_to_a_new_one() {
    let gateway = with_open_group(Gateway::init());
    let path = gateway.credential_with("ann", &["--renewable", "--lifetime", "8s"]);
    let (given, renewed) = (fs::read(&path).unwrap(), gateway.folder().join("renewed"));
    let flags = format!(
        "--credential {} --renewed-credential renewed",
        path.display()
    );
    let running = watch(&gateway, &flags);
    let end = load(&path).expires().unwrap() + Duration::from_secs(1);
    wait_until("the first to expire", || {
        SystemTime::now() > end && renewed.exists()
    });
    drop((running, watch(&gateway, &flags)));
    assert_eq!(fs::read(&path).unwrap(), given);

    gateway.ctl("credential revoke ann");
    gateway.ctl("member add g ann");
    fs::rename(gateway.credential("ann"), &path).unwrap();
    watch(&gateway, &flags);
}

#[test]
fn running_member_takes_up_a_replaced_credential_and_keeps_a_good_one() {
    let gateway = with_open_group(Gateway::init());
    let (path, port) = (
        gateway.credential_with("ann", &["--lifetime", "1h"]),
        free_port(),
    );
    let flags = format!("--credential {} --metrics 127.0.0.1:{port}", path.display());
    let mut running = watch(&gateway, &flags);
    let exported = || -> u64 {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
        io::Write::write_all(&mut stream, b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let text = io::read_to_string(stream).unwrap();
        let series = "rekeyd_member_credential_expiry_timestamp_seconds{group=\"g\"} ";
        let value = text.lines().find_map(|line| line.strip_prefix(series));
        value.unwrap().parse().unwrap()
    };
    let expiry = |path: &Path| {
        let expires = load(path).expires().unwrap();
        expires.duration_since(UNIX_EPOCH).unwrap().as_secs()
    };
    let first = expiry(&path);
    assert_eq!(exported(), first);
    running.signal(Signal::HUP);
    running.stderr.line_containing("is unchanged");

    let bad = [
        (b"version = 1".to_vec(), "missing"),
        (fs::read(gateway.credential("bob")).unwrap(), "another name"),
        (
            fs::read(gateway.credential_with("ann", &["--admin"])).unwrap(),
            "keeping the old",
        ),
    ];
    for (contents, words) in bad {
        fs::write(&path, contents).unwrap();
        running.signal(Signal::HUP);
        running.stderr.line_containing(words);
        assert_eq!(exported(), first);
    }

    // No signal is needed.
    fs::rename(gateway.credential_with("ann", &["--lifetime", "2h"]), &path).unwrap();
    let second = wait_for("the new expiry", || {
        Some(exported()).filter(|&now| now != first)
    });
    assert_eq!(second, expiry(&path));
    let epoch = gateway.json("group rotate g")["epoch"].clone();
    running
        .stdout
        .line_containing(&format!("\"epoch\":{epoch},"));
}
