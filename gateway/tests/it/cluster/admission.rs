//! Which gateways may join a cluster, and how they prove themselves to etcd.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rekey_testbed::{Etcd, Gateway};

use super::fleet::{assert_fails, rekeyd, turn};

/// As `docs/cluster.md` sets them up.
const USERS: [&str; 6] = [
    "user add root:first",
    "user grant-role root root",
    "user add rekeyd:second",
    "role add rekeyd",
    "role grant-permission rekeyd --prefix readwrite /rekeyd/",
    "user grant-role rekeyd rekeyd",
];

#[test]
fn gateway_that_does_not_match_the_cluster_refuses_to_join() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let mut first = Gateway::init()
        .in_cluster("a", &etcd.endpoints())
        .with("cluster.lease", "'2s'")
        .started();
    first.ctl("group create g");
    let second = |name| {
        Gateway::init()
            .like(&first)
            .in_cluster(name, &etcd.endpoints())
            .with("cluster.lease", "'2s'")
    };
    for (file, cause) in [
        ("master.key", "wrong master key"),
        ("signing.key", "wrong signing key"),
    ] {
        let stranger = second("b");
        fs::write(stranger.folder().join(file), "17".repeat(32)).unwrap();
        assert_fails(rekeyd(&stranger, &["run"]), 2, cause);
    }
    assert_fails(
        rekeyd(&second("a"), &["run"]),
        1,
        "cluster.name: a gateway of this name is running",
    );
    let mut narrow = second("b").with("multicast.lanes", "4");
    assert_fails(
        rekeyd(&narrow, &["run"]),
        2,
        "multicast.lanes: it is 4 with lane_slots 4096 here and 64 with lane_slots 4096 on",
    );
    assert_eq!(
        first.json("cluster status")["gateways"]
            .as_array()
            .unwrap()
            .len(),
        1
    );

    assert!(first.stop().success());
    narrow.run();
    narrow.ctl("group show g");
    etcd.ctl(&[
        "put",
        "/rekeyd/control/identity",
        r#"{"layout":2,"store_format":1}"#,
    ]);
    assert_fails(rekeyd(&first, &["run"]), 2, "use a newer rekeyd");
}

#[test]
fn etcd_is_reached_over_tls_with_a_certificate_and_a_password() {
    let Some(_turn) = turn() else { return };
    let gateway = Gateway::init();
    let file = |name: &str| gateway.folder().join(name).to_str().unwrap().to_owned();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority
        .distinguished_name
        .push(DnType::CommonName, "etcd CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    for (name, text) in [
        ("etcd-ca.crt", authority.pem()),
        ("etcd.crt", certificate.pem()),
        ("etcd.key", key.serialize_pem()),
    ] {
        fs::write(file(name), text).unwrap();
    }
    let flags = |names: [&str; 3]| {
        names
            .iter()
            .zip(["etcd-ca.crt", "etcd.crt", "etcd.key"])
            .map(|(flag, name)| format!("--{flag}={}", file(name)))
            .collect::<Vec<_>>()
    };
    let more = [
        "--client-cert-auth".to_owned(),
        "--bcrypt-cost=4".to_owned(),
    ];
    let etcd = Etcd::with_flags(
        &[
            &flags(["trusted-ca-file", "cert-file", "key-file"])[..],
            &more,
        ]
        .concat(),
    );
    let tls = flags(["cacert", "cert", "key"]);
    for line in USERS.into_iter().chain(["auth enable"]) {
        etcd.ctl(
            &tls.iter()
                .map(String::as_str)
                .chain(line.split(' '))
                .collect::<Vec<_>>(),
        );
    }

    let password = file("etcd.password");
    let mut gateway = gateway.in_cluster("a", &etcd.endpoints());
    assert_fails(rekeyd(&gateway, &["check"]), 2, "cluster.etcd_ca: set it");
    for (key, value) in [
        ("ca", "etcd-ca.crt"),
        ("certificate", "etcd.crt"),
        ("key", "etcd.key"),
        ("user", "rekeyd"),
        ("password_file", "etcd.password"),
    ] {
        gateway.set(&format!("cluster.etcd_{key}"), &format!("'{value}'"));
    }
    assert_fails(
        rekeyd(&gateway, &["check"]),
        2,
        "cluster.etcd_password_file: cannot read",
    );
    fs::write(&password, "wrong\n").unwrap();
    assert_fails(rekeyd(&gateway, &["run"]), 1, "invalid user ID or password");
    fs::write(&password, "second\n").unwrap();
    gateway.set("cluster.prefix", "'/other'");
    assert_fails(rekeyd(&gateway, &["run"]), 1, "permission denied");
    gateway.set("cluster.prefix", "");
    gateway.run();
    gateway.ctl("group create g");
    assert_eq!(gateway.json("member add g alice")["epoch"], 1);
    gateway.wait_for_metric("rekeyd_etcd_has_leader", 1.0);
    gateway.wait_for_metric("rekeyd_etcd_size_bytes", 1.0);
    gateway.wait_for_metric("rekeyd_etcd_quota_bytes", f64::from(2u32 << 30));
}

#[test]
fn etcds_authentication_is_switched_on_and_off_under_a_running_gateway() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::with_flags(&["--bcrypt-cost=4".to_owned()]);
    let ctl = |line: &str| etcd.ctl(&line.split(' ').collect::<Vec<_>>());
    let gateway = Gateway::init()
        .in_cluster("a", &etcd.endpoints())
        .with("cluster.etcd_user", "'rekeyd'")
        .with("cluster.etcd_password_file", "'etcd.password'");
    fs::write(gateway.folder().join("etcd.password"), "second").unwrap();
    let gateway = gateway.started();
    gateway.ctl("group create g");
    USERS.into_iter().for_each(|line| drop(ctl(line)));
    for (line, epoch) in [
        "auth enable",
        "--user=root:first auth disable",
        "auth enable",
    ]
    .into_iter()
    .zip(1..)
    {
        ctl(line);
        assert_eq!(
            gateway.json(&format!("member add g m{epoch}"))["epoch"],
            epoch
        );
        // It needs the watch too.
        gateway.ctl(&format!("group create g{epoch}"));
        gateway.wait_for_metric("rekeyd_cluster_groups", f64::from(epoch + 1));
    }
    assert_eq!(gateway.metric("rekeyd_cluster_leases_lost_total"), 0.0);
}

#[test]
fn mistakes_in_the_cluster_section_are_named() {
    let gateway = Gateway::init().in_cluster("a", &["http://127.0.0.1:1".to_owned()]);
    let good = fs::read(gateway.config()).unwrap();
    assert!(rekeyd(&gateway, &["check"]).status.success());
    for (key, value, cause) in [
        ("etcd", "'127.0.0.1:2379'", "not a URL with a port"),
        (
            "etcd",
            "'http://root:secret@127.0.0.1:2379'",
            "an endpoint with a user in it",
        ),
        ("etcd", "[]", "set cluster.etcd too"),
        ("name", "", "cluster.name: set it"),
        ("name", "'a/b'", "is not 1 to 64 of"),
        ("lease", "'2500ms'", "whole seconds"),
        ("prefix", "'/rekeyd/rows'", "no part of it"),
        ("listen", "'0.0.0.0:7705'", "cluster.advertise: set it"),
        (
            "etcd_user",
            "'rekeyd'",
            "set cluster.etcd_password_file too",
        ),
        ("etcd_ca", "'ca.crt'", "must begin with https://"),
    ] {
        gateway.set(&format!("cluster.{key}"), value);
        assert_fails(rekeyd(&gateway, &["check"]), 2, cause);
        fs::write(gateway.config(), &good).unwrap();
    }
}
