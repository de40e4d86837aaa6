//! The enrolment server: who gets keys, and that idle connections keep nobody out.

use std::io::Read;
use std::net::TcpStream;

use rekey_testbed::{Gateway, PATIENCE};
use rekey_wire::Refusal;
use rekey_wire::enrol::Reply;
use rekeyd::admin::{Client, Role};

use crate::caller::{exchange, join, join_request, load, runtime, tls, with_open_group};

fn refusals(reason: &str) -> String {
    format!("rekeyd_enrolment_refusals_total{{reason=\"{reason}\"}}")
}

#[test]
fn member_gets_keys_over_a_post_quantum_exchange() {
    let gateway = with_open_group(Gateway::init());
    let mut stream = tls(&load(gateway.credential("Zoë, \"2nd\" floor")));
    stream.conn.complete_io(&mut stream.sock).unwrap();
    let agreed = stream.conn.negotiated_key_exchange_group().unwrap().name();
    assert_eq!(agreed, rustls::NamedGroup::X25519MLKEM768);
    assert!(matches!(
        exchange(stream, &join_request()).unwrap(),
        Reply::Welcome(_)
    ));
    assert_eq!(gateway.ctl("member list g"), "Zoë, \"2nd\" floor\n");
    assert_eq!(
        gateway.metric(r#"rekeyd_enrolments_total{action="join"}"#),
        1.0
    );
}

#[test]
fn revocation_falls_exactly_between_the_credentials_before_and_after_it() {
    let gateway = with_open_group(Gateway::init().with("engine.interval", "'0s'"));
    let (client, runtime) = (Client::from_config(&gateway.config()).unwrap(), runtime());
    for round in 0..20 {
        let name = format!("m{round}").parse().unwrap();
        let (before, after) = runtime.block_on(async {
            let before = client.issue(&name, Role::Member, None).await.unwrap();
            client.revoke(&name).await.unwrap();
            let after = client.issue(&name, Role::Member, None).await.unwrap();
            client
                .change(&"g".parse().unwrap(), &[""; 0], &[&name])
                .await
                .unwrap();
            (before.credential, after.credential)
        });
        assert_eq!(join(&before).unwrap_err(), Refusal::Revoked);
        join(&after).unwrap();
    }
    assert_eq!(gateway.metric(&refusals("revoked")), 20.0);
}

#[test]
fn admin_credential_and_malformed_requests_get_no_keys() {
    let gateway = with_open_group(Gateway::init());
    let admin = std::fs::read_to_string(gateway.credential_with("root", &["--admin"])).unwrap();
    let admin = admin.replace(
        &gateway.admin_address.to_string(),
        &gateway.address.to_string(),
    );
    let admin = rekey_wire::Credential::parse(admin.as_bytes()).unwrap();
    assert_eq!(join(&admin).unwrap_err(), Refusal::WrongCredential);

    let ann = load(gateway.credential("ann"));
    for (request, expected) in [
        (&b"\xff\xff\xff\xff and more"[..], Refusal::BadRequest),
        (b"\0\0\0\0", Refusal::BadRequest),
        (b"\0\0\0\x02\x63\x01", Refusal::BadVersion),
    ] {
        assert!(
            matches!(exchange(tls(&ann), request).unwrap(), Reply::Refused(found) if found == expected)
        );
    }
    assert_eq!(gateway.json("group show g")["members"], 0);
}

#[test]
fn idle_connections_from_the_same_address_do_not_keep_a_member_out() {
    let gateway = Gateway::init()
        .with("enrolment.max_connections", "16")
        .with("enrolment.timeout", "'10m'");
    let gateway = with_open_group(gateway);
    let ann = load(gateway.credential("ann"));
    let mut early = tls(&ann);
    early.conn.complete_io(&mut early.sock).unwrap();

    let _idle: Vec<_> = (0..200)
        .map(|_| TcpStream::connect(gateway.address).unwrap())
        .collect();
    join(&ann).unwrap();
    assert!(matches!(
        exchange(early, &join_request()).unwrap(),
        Reply::Welcome(_)
    ));
    assert_eq!(gateway.metric(&refusals("crowded_out")), 186.0);
    assert!(gateway.metric("rekeyd_enrolment_connections") <= 16.0);
}

#[test]
fn connection_that_says_nothing_is_closed_at_the_timeout() {
    let gateway = Gateway::init()
        .with("enrolment.timeout", "'200ms'")
        .started();
    for address in [gateway.address, gateway.admin_address] {
        let mut silent = TcpStream::connect(address).unwrap();
        silent.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    }
    gateway.wait_for_metric(&refusals("timeout"), 1.0);
}
