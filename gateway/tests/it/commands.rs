//! `rekeyd init` and `check`, and each command of `rekeyctl`, as an operator types them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rekey_testbed::Gateway;
use serde_json::json;

use crate::caller::{assert_fails, rekeyd};

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn init_makes_private_files_and_never_overwrites() {
    let gateway = Gateway::init();
    let made: Vec<_> = fs::read_dir(gateway.folder())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert_eq!(made.len(), 6, "{made:?}");
    assert!(made.iter().all(|path| mode(path) & 0o077 == 0));

    let other = gateway.folder().join("other");
    fs::create_dir(&other).unwrap();
    fs::write(other.join("master.key"), "precious").unwrap();
    let init = |flags: &[&str]| {
        gateway
            .command("rekeyd")
            .arg("init")
            .arg(&other)
            .args(flags)
            .output()
            .unwrap()
    };
    assert_fails(init(&[]), 2, "master.key exists already");
    assert_fails(
        init(&["--interface", "absent0"]),
        2,
        "\"absent0\" does not exist",
    );
    assert_fails(
        init(&["--listen", "7700"]),
        2,
        "not an IP address and a port",
    );
    assert_eq!(fs::read_dir(&other).unwrap().count(), 1);
    assert_eq!(fs::read(other.join("master.key")).unwrap(), b"precious");
}

#[test]
fn check_reads_a_config_saved_on_windows_and_points_at_what_is_wrong() {
    let gateway = Gateway::init();
    let save_as_utf16 = || {
        let text = format!("\u{feff}{}", fs::read_to_string(gateway.config()).unwrap());
        let saved = gateway.folder().join("windows.toml");
        let bytes: Vec<u8> = text
            .replace('\n', "\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        fs::write(&saved, bytes).unwrap();
        let check = gateway
            .command("rekeyd")
            .arg("check")
            .arg("--config")
            .arg(saved)
            .output();
        (check.unwrap(), text)
    };
    assert!(save_as_utf16().0.status.success());

    gateway.set("multicast.interface", "'absent0'");
    let (output, text) = save_as_utf16();
    let line = 1 + text
        .lines()
        .position(|line| line.contains("absent0"))
        .unwrap();
    assert_fails(
        output,
        2,
        &format!("windows.toml:{line}: multicast.interface: interface \"absent0\" does not exist"),
    );

    gateway.set("multicast.interface", "");
    for (file, key) in [
        ("master.key", "store.master_key"),
        ("signing.key", "pki.signing_key"),
        ("ca.key", "pki.ca_key"),
    ] {
        fs::write(gateway.folder().join(file), "junk").unwrap();
        assert_fails(rekeyd(&gateway, "check"), 2, key);
    }
}

#[test]
fn check_holds_the_master_key_against_the_store_of_a_running_gateway() {
    let gateway = Gateway::start();
    let right = rekeyd(&gateway, "check");
    assert!(
        right.status.success() && right.stderr.is_empty(),
        "{right:?}"
    );
    fs::write(gateway.folder().join("master.key"), "7".repeat(64)).unwrap();
    assert_fails(
        rekeyd(&gateway, "check"),
        2,
        "store.master_key: wrong master key",
    );
    gateway.ctl("group create g");
}

#[test]
fn groups_and_members_are_managed_from_the_command_line() {
    let gateway = Gateway::start();
    gateway.ctl("group create prices --scheme oft");
    assert_eq!(
        gateway.ctl("member add prices ann bob ann"),
        "ann: added\nbob: added\nann: already a member\nepoch 1\n"
    );
    let evicted = gateway.json("member evict prices bob cy");
    assert_eq!(
        evicted["names"],
        json!([{"name": "bob", "outcome": "evicted"}, {"name": "cy", "outcome": "not_a_member"}])
    );
    assert_eq!(gateway.ctl("member list prices"), "ann\n");

    let (before, after) = (
        gateway.json("group show prices"),
        gateway.json("group rotate prices"),
    );
    assert_eq!(
        [&before["epoch"], &before["members"], &before["scheme"]],
        [&json!(2), &json!(1), &json!("oft")]
    );
    assert_eq!(after["epoch"], 3);
    assert_ne!(
        before["fingerprint"].as_str().unwrap(),
        after["fingerprint"]
    );
    assert!(gateway.ctl("group list").contains("prices  oft"));
    assert_eq!(gateway.json("status")["members"], 1);

    for (args, code, words) in [
        (&["group", "create", "prices"][..], 1, "exists already"),
        (
            &["group", "create", "x", "--scheme", "gkmp"],
            2,
            "not served",
        ),
        (&["group", "show", "a/b"], 2, "not '/'"),
        (&["member", "add", "prices", "a\nb"], 2, "U+000A"),
        (&["member", "add", "prices"], 2, "<NAME>"),
        (&["member", "list", "absent"], 1, "no group \"absent\""),
    ] {
        assert_fails(gateway.try_ctl(args), code, words);
    }
    gateway.ctl("group delete prices");
    assert_eq!(gateway.json("group list"), json!([]));
}

#[test]
fn import_takes_all_of_a_file_or_nothing() {
    let gateway = Gateway::start();
    gateway.ctl("group create g");
    let file = gateway.folder().join("list.csv");
    let import = |text: &str, flags: &[&str]| {
        fs::write(&file, text).unwrap();
        gateway.try_ctl(&[&["member", "import", "g", file.to_str().unwrap()], flags].concat())
    };
    let good = "\u{feff}Meters\r\n\r\nsite;Name\r\nOslo;\"Doe; J\"\r\n;\r\nKöln;Zoë\r\n";
    assert_fails(
        import(&format!("{good}Rome;\r\n"), &["--column", "name"]),
        2,
        "list.csv:7: the cell under \"Name\" is empty",
    );
    assert!(
        import(good, &["--column", "name", "--dry-run"])
            .status
            .success()
    );
    assert_eq!(gateway.ctl("member list g"), "");
    assert_eq!(
        import(good, &["--column", "name"]).stdout,
        b"added: 2\nepoch 1\n"
    );
    assert_eq!(
        import("Zoë\n", &["--evict"]).stdout,
        b"evicted: 1\nepoch 2\n"
    );
    assert_eq!(gateway.ctl("member list g"), "Doe; J\n");
}

#[test]
fn credential_file_is_private_and_never_overwritten() {
    let gateway = Gateway::start();
    let file = gateway.credential("ann");
    let first = fs::read(&file).unwrap();
    assert_eq!(mode(&file), 0o600);
    assert_fails(
        gateway.try_ctl(&[
            "credential",
            "issue",
            "bob",
            "--out",
            file.to_str().unwrap(),
        ]),
        2,
        "exists already",
    );
    assert_eq!(fs::read(&file).unwrap(), first);
}

#[test]
fn man_pages_and_completions_cover_nested_flags() {
    let gateway = Gateway::init();
    for (program, flag) in [("rekeyd", "advertise"), ("rekeyctl", "verbatim")] {
        for artefact in ["man", "bash", "zsh", "fish"] {
            let output = gateway
                .command(program)
                .args(["generate", artefact])
                .output()
                .unwrap();
            assert!(
                String::from_utf8(output.stdout).unwrap().contains(flag),
                "{program} {artefact}"
            );
        }
    }
}
