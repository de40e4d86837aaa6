//! Lists and key files as users save them, through the real programs.

use std::fs::{self, File};
use std::process::{Command, Output};

use rekey_testbed::{Gateway, program};

#[test]
fn eviction_from_a_doubtful_list_is_refused_until_it_is_explained() {
    let gateway = Gateway::start();
    gateway.ctl("group create g");
    let file = gateway.folder().join("list");
    for (bytes, cause, flags) in [
        (
            &b"serial|site\nm-001|a\n"[..],
            "--column",
            "--column serial",
        ),
        (b"IMEI\nm-001\n", "--column \"IMEI\"", "--column IMEI"),
        (b"K\xf6ln;m-001\n", "not UTF-8", "--column-number 2"),
        (b"Zo\xeb\nm-001\n", "--encoding", "--encoding windows-1252"),
        (b"m-001\nNULL\n", "--allow", "--allow NULL"),
        (b"Id Name\n-- ----\n 1 m-001\n", "--column", "--column name"),
    ] {
        gateway.ctl("member add g m-001");
        fs::write(&file, bytes).unwrap();
        let evict = format!("member import g {} --evict", file.display());
        assert_refused(
            gateway.try_ctl(&evict.split(' ').collect::<Vec<_>>()),
            cause,
        );
        assert_eq!(gateway.ctl("member list g"), "m-001\n");
        gateway.ctl(&format!("{evict} {flags}"));
        assert_eq!(gateway.ctl("member list g"), "");
    }

    fs::write(&file, "hub\nm-001\nm-002\n").unwrap();
    let output = gateway.try_ctl(&["member", "import", "g", file.to_str().unwrap()]);
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("list:1: \"hub\" is unlike"));
}

#[test]
fn vast_files_are_refused_in_little_memory() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("list");
    let import = || {
        let script =
            r#"ulimit -v 500000 && exec "$0" --socket none member import g "$1" --column serial"#;
        let mut command = Command::new("sh");
        command
            .args(["-c", script])
            .arg(program("rekeyctl"))
            .arg(&file);
        command.output().unwrap()
    };
    File::create(&file).unwrap().set_len((1 << 30) + 1).unwrap();
    assert_refused(import(), "larger than the limit of 1024 MiB");
    fs::write(&file, format!("serial,site\n{}\n", ",".repeat(50 << 20))).unwrap();
    assert_refused(import(), "list:2: the row has more than 65536 cells");
}

#[test]
fn master_key_is_read_as_any_editor_saves_it() {
    let mut gateway = Gateway::init();
    let file = gateway.folder().join("master.key");
    let key = fs::read_to_string(&file).unwrap();
    let marked = format!("\u{feff}{}\r\n", key.trim());
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        fs::write(&file, bytes).unwrap();
        gateway.run();
        assert!(gateway.stop().success());
    }
}

#[track_caller]
fn assert_refused(output: Output, cause: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && stderr.contains(cause),
        "{output:?}"
    );
}
