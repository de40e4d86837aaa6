//! Who gets a key over TLS, what the others are told, and finding a gateway that answers.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use rcgen::{ExtendedKeyUsagePurpose, date_time_ymd};
use rekey_member::Credential;
use rekey_member::probe::Faults;
use rekey_testbed::{Process, free_port, wait_until};

use crate::authority::Authority;
use crate::site::{GROUP, Site, assert_ends, command};

#[test]
fn wrong_expired_and_revoked_credentials_are_told_apart() {
    let (site, stranger) = (Site::on_loopback(""), Site::on_loopback(""));
    let own = Authority::of(&site);
    let refused = |text: String, words| {
        fs::write(site.path("eve.cred"), text).unwrap();
        assert_ends(&mut site.agent(None, "watch", "eve"), 1, words);
    };
    refused(
        Authority::of(&stranger).credential(&site, "eve", |_| {}),
        "is this the wrong credential?",
    );
    refused(
        Authority::of(&stranger)
            .trusting(&own)
            .credential(&site, "eve", |_| {}),
        "an authority that the gateway does not trust",
    );
    refused(
        own.credential(&site, "eve", |_| {})
            .replace("rekeyd.internal", "other.internal"),
        "not valid for name",
    );
    refused(
        own.credential(&site, "eve", |params| {
            params.not_after = date_time_ymd(2001, 1, 1)
        }),
        "has expired",
    );
    let server_only = vec![ExtendedKeyUsagePurpose::ServerAuth];
    refused(
        own.credential(&site, "eve", |params| {
            params.extended_key_usages = server_only
        }),
        "not accepted for client authentication",
    );
    let admin = site.control(&["credential", "issue", "eve", "--admin", "--out", "-"]);
    let admin_address = Credential::parse(admin.as_bytes()).unwrap().gateways()[0].clone();
    refused(
        admin.replace(&admin_address, &site.address.to_string()),
        "not a member's credential",
    );
    refused(admin, "is this an admin's credential?");
    assert_eq!(site.show()["members"], 0);

    let mut alice = site.watch(None, "alice", &[]);
    site.control(&["credential", "revoke", "alice"]);
    assert_eq!(alice.wait().code(), Some(3));
    assert_ends(
        &mut site.agent(None, "watch", "alice"),
        3,
        "has been revoked",
    );
}

#[test]
fn alert_from_a_stranger_is_no_verdict_on_the_credential() {
    const CERTIFICATE_REVOKED: [u8; 7] = [21, 3, 3, 0, 2, 2, 44];
    let site = Site::on_loopback("");
    let stranger = TcpListener::bind("127.0.0.1:0").unwrap();
    let text = Authority::of(&site).credential(&site, "alice", |_| {});
    let text = text.replace(
        &site.address.to_string(),
        &stranger.local_addr().unwrap().to_string(),
    );
    fs::write(site.path("alice.cred"), text).unwrap();
    thread::spawn(move || {
        let mut stream = stranger.accept().unwrap().0;
        stream.write_all(&CERTIFICATE_REVOKED).unwrap();
        std::io::copy(&mut stream, &mut std::io::sink())
    });
    assert_ends(
        &mut site.agent(None, "watch", "alice"),
        1,
        "broke off the handshake",
    );
}

#[test]
fn closed_group_admits_only_the_names_on_its_list() {
    let site = Site::on_loopback("");
    let watch = |group| {
        let mut watch = command(None, "rekey-member");
        watch
            .arg("watch")
            .env("REKEY_GROUP", group)
            .env("REKEY_CREDENTIAL", site.credential_file("alice"));
        watch
    };
    assert_ends(&mut watch("closed"), 1, "no such group");
    site.control(&["group", "create", "closed"]);
    assert_ends(&mut watch("closed"), 1, "not a member");
    site.control(&["member", "add", "closed", "alice"]);
    Process::spawn(&mut watch("closed"))
        .stdout
        .line_containing("fingerprint");
}

#[test]
fn member_passes_over_addresses_that_are_not_its_gateway() {
    let (site, stranger) = (Site::on_loopback(""), Site::on_loopback(""));
    let web = TcpListener::bind("127.0.0.1:0").unwrap();
    let addresses = format!(
        "'127.0.0.1:{}', '{}', '{}', 'localhost:{}'",
        free_port(),
        web.local_addr().unwrap(),
        stranger.address,
        site.address.port()
    );
    thread::spawn(move || {
        web.accept()
            .unwrap()
            .0
            .write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")
    });
    let text = Authority::of(&site).credential(&site, "alice", |_| {});
    fs::write(
        site.path("alice.cred"),
        text.replace(&format!("'{}'", site.address), &addresses),
    )
    .unwrap();
    site.watch(None, "alice", &[]);
    assert_eq!(site.control(&["member", "list", GROUP]), "alice\n");
}

#[test]
fn member_waits_for_a_gateway_that_is_down_and_follows_it_through_a_restart() {
    let mut site = Site::on_loopback("");
    site.credential_file("alice");
    site.gateway().stop();
    assert_ends(
        site.agent(None, "watch", "alice").args(["--timeout", "0"]),
        1,
        "cannot reach the gateway",
    );

    let mut alice = Process::spawn(site.agent(None, "watch", "alice").args(["--timeout", "60"]));
    alice.stderr.line_containing("trying for");
    site.gateway().run();
    alice.stdout.line_containing("enrolment");
    site.gateway().stop();
    site.gateway().run();
    site.rotate();
    alice.stdout.line_containing(&site.fingerprint());
}

#[test]
fn member_learns_that_the_gateway_has_moved_to_other_multicast_addresses() {
    let mut site = Site::on_loopback("keys.heartbeat = '100ms'");
    let mut alice = site.watch(None, "alice", &[]);
    site.gateway().set("multicast.address", "'239.193.0.0'");
    site.gateway().run();
    wait_until("a key to come by multicast", || {
        site.rotate();
        alice
            .stdout
            .line_containing(&site.fingerprint())
            .contains("multicast")
    });
}

#[test]
fn member_learns_that_keys_now_live_longer() {
    let mut site =
        Site::on_loopback("keys.lifetime = '2s'\nkeys.activation = '0s'\nkeys.heartbeat = '100ms'");
    let alice = site.probe(None, "alice", Faults::default());
    site.gateway().set("keys.lifetime", "'1h'");
    site.gateway().reload();
    let soon = Instant::now() + Duration::from_secs(600);
    wait_until("a key that lives longer", || {
        alice.member.key().is_ok_and(|key| key.expires_at() > soon)
    });
}
