//! A gateway under an operator's own certificate authority, whose key it does not have.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, SanType, date_time_ymd,
};
use rekey_testbed::Gateway;
use rekey_wire::{Credential, CredentialParts, Refusal};
use rekeyd::admin::Client;

use crate::caller::{assert_fails, join, load, rekeyd, runtime, try_join, with_open_group};

const SERVER_NAME: &str = "keys.example.net";
const MEMBER: &str = "urn:rekeyd:member";
const ADMIN: &str = "urn:rekeyd:admin";

struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate and its key.
    fn sign(&self, params: &CertificateParams) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        (
            params.signed_by(&key, &self.0).unwrap().pem(),
            key.serialize_pem(),
        )
    }

    fn install(&self, gateway: &Gateway<'_>, params: &CertificateParams) {
        let (certificate, key) = self.sign(params);
        for (setting, text) in [
            ("ca", self.0.pem()),
            ("certificate", certificate),
            ("key", key),
        ] {
            fs::write(gateway.folder().join(setting), text).unwrap();
            gateway.set(&format!("pki.{setting}"), &format!("'{setting}'"));
        }
        gateway.set("pki.ca_key", "");
        gateway.set("pki.server_name", &format!("'{SERVER_NAME}'"));
    }

    fn credential(
        &self,
        address: std::net::SocketAddr,
        (certificate, key): (String, String),
    ) -> Credential {
        let parts = CredentialParts {
            gateways: &[address.to_string()],
            server_name: SERVER_NAME,
            trust_anchor: &self.0.pem(),
            certificate: &certificate,
            private_key: &key,
        };
        Credential::new(parts).unwrap()
    }
}

fn server(name: &str) -> CertificateParams {
    CertificateParams::new([name.to_owned()]).unwrap()
}

/// Its subject says "admin" wherever it can, which must count for nothing.
fn client(uris: &[&str]) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "admin");
    params
        .distinguished_name
        .push(DnType::OrganizationalUnitName, ADMIN);
    params.subject_alt_names = uris
        .iter()
        .map(|&uri| SanType::URI(uri.try_into().unwrap()))
        .collect();
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    params
}

fn gateway_under(ca: &Ca) -> Gateway<'static> {
    let gateway = Gateway::init();
    ca.install(&gateway, &server(SERVER_NAME));
    with_open_group(gateway)
}

#[test]
fn only_the_role_in_a_certificate_makes_a_member_or_an_admin() {
    let ca = Ca::new("corporate");
    let mut gateway = gateway_under(&ca);
    let (address, admin_address) = (gateway.address, gateway.admin_address);
    let roles = |uris: &[&str]| {
        let pair = ca.sign(&client(uris));
        let as_admin =
            runtime().block_on(Client::remote(ca.credential(admin_address, pair.clone())).status());
        (
            join(&ca.credential(address, pair)).is_ok(),
            as_admin.is_ok(),
        )
    };
    assert_eq!(roles(&[MEMBER]), (true, false));
    assert_eq!(roles(&[ADMIN]), (false, true));
    assert_eq!(roles(&[MEMBER, ADMIN]), (false, false));
    assert_eq!(roles(&[]), (false, false));
    gateway.set("pki.unmarked_members", "true");
    gateway.reload();
    assert_eq!(roles(&[]), (true, false));

    gateway.ctl("credential revoke admin");
    assert_eq!(
        join(&ca.credential(address, ca.sign(&client(&[MEMBER])))).unwrap_err(),
        Refusal::Revoked
    );
    assert_fails(
        gateway.try_ctl(&["credential", "issue", "ann", "--out", "-"]),
        1,
        "pki.ca_key is not set",
    );
}

#[test]
fn revocation_voids_a_certificate_whatever_time_of_issue_it_states() {
    let ca = Ca::new("corporate");
    let now_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    for stated_ms in [
        99_999_999_999_999,
        u64::MAX,
        now_ms + 200_000,
        now_ms + 3_600_000,
    ] {
        let (mut gateway, issued) = (gateway_under(&ca), format!("urn:rekeyd:issued:{stated_ms}"));
        let member = ca.credential(gateway.address, ca.sign(&client(&[MEMBER, &issued])));
        let admin = ca.credential(gateway.admin_address, ca.sign(&client(&[ADMIN, &issued])));
        let as_admin = || runtime().block_on(Client::remote(admin.clone()).status());
        join(&member).unwrap();
        as_admin().unwrap();

        gateway.run();
        gateway.ctl("credential revoke admin");
        gateway.ctl("member add g admin");
        assert_eq!(join(&member).unwrap_err(), Refusal::Revoked, "{stated_ms}");
        assert!(as_admin().unwrap_err().to_string().contains("revoked"));
    }
}

#[test]
fn expired_and_foreign_certificates_are_told_apart() {
    let ca = Ca::new("corporate");
    let gateway = gateway_under(&ca);
    let mut expired = client(&[MEMBER]);
    expired.not_after = date_time_ymd(2001, 1, 1);
    let foreign = Ca::new("stranger").sign(&client(&[MEMBER]));
    for (pair, alert, reason) in [
        (ca.sign(&expired), "CertificateExpired", "expired"),
        (foreign, "UnknownCA", "unknown_ca"),
    ] {
        let error = try_join(&ca.credential(gateway.address, pair)).unwrap_err();
        assert!(error.to_string().contains(alert), "{error}");
        gateway.wait_for_metric(
            &format!("rekeyd_enrolment_refusals_total{{reason=\"{reason}\"}}"),
            1.0,
        );
    }
    assert_eq!(gateway.json("group show g")["members"], 0);
}

#[test]
fn check_refuses_a_certificate_that_members_would() {
    let gateway = Gateway::init();
    Ca::new("corporate").install(&gateway, &server("other.example.net"));
    assert_fails(
        rekeyd(&gateway, "check"),
        2,
        "pki.certificate: members would not accept",
    );
}

#[test]
fn member_named_like_the_gateway_cannot_pass_as_it() {
    let gateway = Gateway::start();
    // The file holds the authority's certificate first, then the member's and its key.
    let text = fs::read_to_string(gateway.credential("rekeyd.internal")).unwrap();
    fs::write(
        gateway.folder().join("member.pem"),
        text.split_once("certificate = ").unwrap().1,
    )
    .unwrap();
    gateway.set("pki.certificate", "'member.pem'");
    gateway.set("pki.key", "'member.pem'");
    assert_fails(rekeyd(&gateway, "check"), 2, "server authentication");
}

#[test]
fn credentials_issued_while_both_authorities_are_listed_outlast_the_switch() {
    let mut gateway = with_open_group(Gateway::init());
    let old = load(gateway.credential("ann"));
    let next = Ca::new("next");
    let bundle = next.0.pem() + &fs::read_to_string(gateway.folder().join("ca.crt")).unwrap();
    fs::write(gateway.folder().join("ca.crt"), bundle).unwrap();
    gateway.reload();
    join(&old).unwrap();
    let between = load(gateway.credential("bob"));

    fs::write(
        gateway.folder().join("ca.key"),
        next.0.key().serialize_pem(),
    )
    .unwrap();
    gateway.reload();
    join(&between).unwrap();
    join(&load(gateway.credential("cy"))).unwrap();
    assert!(try_join(&old).is_err());
}

#[test]
fn open_admin_connection_ends_with_the_authority_that_vouched_for_it() {
    let ca = Ca::new("corporate");
    let mut gateway = gateway_under(&ca);
    let admin = Client::remote(ca.credential(gateway.admin_address, ca.sign(&client(&[ADMIN]))));
    runtime().block_on(async {
        admin.status().await.unwrap();
        gateway.reload();
        admin.status().await.unwrap();
        Ca::new("next").install(&gateway, &server(SERVER_NAME));
        gateway.reload();
        let refusal = admin.status().await.unwrap_err().to_string();
        assert!(refusal.contains("no longer trusts"), "{refusal}");
    });
}
