//! Keys, requests and calls as OpenSSL and curl make and read them.

use std::fs;
use std::path::Path;
use std::process::Command;

use rekey_testbed::{Gateway, Need, require};
use serde_json::json;

use super::{command_in, listed, renew, run_ctl, run_member, succeeded};
use crate::caller::{assert_fails, http, join, load, with_open_group};

fn openssl(gateway: &Gateway<'_>, line: &str) -> String {
    succeeded(
        command_in(gateway.folder(), "openssl", line)
            .output()
            .unwrap(),
    )
}

/// It asks for all that a request can ask for.
fn request(gateway: &Gateway<'_>, name: &str, key: &str) {
    let wishes = "-subj /CN=root -addext subjectAltName=URI:urn:rekeyd:admin,DNS:localhost \
        -addext basicConstraints=critical,CA:true -addext 1.2.3.4=critical,DER:0500";
    let files = format!("-keyout {name}.key -out {name}.csr");
    openssl(
        gateway,
        &format!("req -new -nodes -newkey {key} {files} {wishes}"),
    );
}

#[test]
fn openssl_reads_the_keys_that_are_written() {
    if !require(Need::Program("openssl")) {
        return;
    }
    let gateway = Gateway::start();
    openssl(&gateway, "req -new -key ca.key -subj /CN=x");
    let credential = gateway.credential("ann");
    openssl(&gateway, &format!("pkey -in {}", credential.display()));
}

#[test]
fn request_decides_nothing_but_the_public_key() {
    if !require(Need::Program("openssl")) {
        return;
    }
    let gateway = with_open_group(Gateway::init());
    let keys = [
        ("ed", "ed25519"),
        ("p256", "ec -pkeyopt ec_paramgen_curve:P-256"),
        ("p384", "ec -pkeyopt ec_paramgen_curve:P-384"),
        ("rsa", "rsa:2048"),
    ];
    for (name, key) in keys {
        request(&gateway, name, key);
        if name == "p256" {
            openssl(&gateway, "req -in p256.csr -outform DER -out der");
            fs::rename(
                gateway.folder().join("der"),
                gateway.folder().join("p256.csr"),
            )
            .unwrap();
        }
        let issue =
            format!("credential issue {name} --csr {name}.csr --out {name}.part --renewable");
        succeeded(run_ctl(&gateway, &issue));
        let part = fs::read_to_string(gateway.folder().join(format!("{name}.part"))).unwrap();
        assert!(!part.contains("PRIVATE KEY"));
        let accept = |key| {
            run_member(
                &gateway,
                &format!("accept {name}.part --key {key}.key --out {name}.cred"),
            )
        };
        assert_fails(accept("ca"), 2, "key");
        succeeded(accept(name));

        let credential = load(gateway.folder().join(format!("{name}.cred")));
        fs::write(gateway.folder().join("der"), &credential.certificates()[0]).unwrap();
        let shown = openssl(&gateway, "x509 -in der -inform DER -noout -text");
        for wish in ["root", "admin", "localhost", "CA:TRUE", "1.2.3.4"] {
            assert!(!shown.contains(wish), "{shown}");
        }
        join(&credential).unwrap();
        join(&renew(&credential).unwrap()).unwrap();
    }
    assert_eq!(gateway.ctl("member list g"), "ed\np256\np384\nrsa\n");
}

#[test]
fn weak_altered_and_mistaken_requests_get_nothing() {
    if !require(Need::Program("openssl")) {
        return;
    }
    let gateway = Gateway::start();
    request(&gateway, "weak", "rsa:1024");
    request(&gateway, "good", "ed25519");
    openssl(&gateway, "req -in good.csr -outform DER -out altered.csr");
    let altered = gateway.folder().join("altered.csr");
    let mut der = fs::read(&altered).unwrap();
    let at = der.windows(4).position(|word| word == b"root").unwrap();
    der[at] = b'b';
    fs::write(altered, der).unwrap();
    for (file, words) in [
        ("weak.csr", "2048"),
        ("altered.csr", "signature is wrong"),
        ("good.key", "a private key"),
        ("ca.crt", "a certificate, not"),
        ("rekeyd.toml", "no certificate request"),
    ] {
        let line = format!("credential issue ann --csr {file} --out ann");
        assert_fails(run_ctl(&gateway, &line), 2, words);
    }
    let csr = fs::read_to_string(gateway.folder().join("weak.csr")).unwrap();
    let body = json!({ "name": "ann", "csr": csr }).to_string();
    assert_eq!(http(&gateway, "POST /v1/credentials", &body).0, 400);
    assert!(listed(&gateway, "").is_empty());
}

/// The recipe is taken from the page itself.
#[test]
fn documented_curl_recipe_works_once_x25519_is_allowed() {
    if !require(Need::Program("curl")) {
        return;
    }
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/api.md");
    let page = fs::read_to_string(page).unwrap();
    let recipe = page
        .split("```sh\n")
        .find(|block| block.contains("--cacert"));
    let (recipe, _) = recipe.unwrap().split_once("```").unwrap();
    let mut gateway = with_open_group(Gateway::init());
    succeeded(run_ctl(
        &gateway,
        "credential issue root --admin --out admin.cred",
    ));
    let call = |gateway: &Gateway, curves: &str| {
        let recipe = recipe.replace("keys.example.net:7703", &gateway.admin_address.to_string());
        let mut shell = Command::new("sh");
        shell.current_dir(gateway.folder()).env("no_proxy", "*");
        shell.args(["-ec", &recipe.replace("curl ", &format!("curl {curves} "))]);
        shell.output().unwrap()
    };
    // curl's code for a failed handshake.
    assert_eq!(call(&gateway, "--curves X25519").status.code(), Some(35));
    gateway.set("pki.allow_x25519", "true");
    gateway.reload();
    let answer: serde_json::Value = serde_json::from_str(&succeeded(call(&gateway, ""))).unwrap();
    assert_eq!(answer["groups"][0]["name"], "g");
    // Members go on offering the hybrid exchange alone.
    join(&load(gateway.credential("ann"))).unwrap();
}
