//! A store and a backup in format 1, kept as files, which every later rekeyd must read whole.
//!
//! They were made by `cargo test -p rekeyd --test it write_fixture -- --ignored`. Once a format
//! has been released its fixture never changes; a new format gets a folder of its own.

use std::fmt::Write as _;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Changes, Engine, GroupInfo, Identity, Settings};
use rekey_engine::{IndividualKeys, restore};
use rekey_engine::{Replica, Revocation};
use rekey_keytree::{Scheme, Slot};
use rekey_store::backup::Archive;
use rekey_store::{Embedded, FORMAT, GATEWAY, MasterKey, Source};
use rekey_wire::enrol::{Action, Reply, Request};
use rekey_wire::{MemberName, Signer};
use tempfile::TempDir;

use crate::backup_file::serve;
use crate::probes::group_name;
use crate::store::contents;

const STORE_FILES: [&str; 2] = ["store.head", "store.redb"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures/format-1")
        .join(name)
}

fn identity(name: &str) -> Identity {
    Identity {
        name: MemberName::new(name).unwrap(),
        issued_ms: 0,
    }
}

fn key_line(
    GroupInfo {
        name,
        epoch,
        fingerprint,
        ..
    }: GroupInfo,
) -> String {
    format!(
        "{name} {epoch} {}\n",
        fingerprint.map_or("-".into(), |key| key.to_string())
    )
}

/// What outlasts both a rotation and a restore: the groups, their members with their individual
/// keys, and who is kept out.
fn describe(engine: &Engine) -> String {
    let mut text = String::new();
    for GroupInfo {
        name,
        id,
        scheme,
        open,
        height,
        ..
    } in engine.list().wait().unwrap()
    {
        let mut individual_keys = Context::new(&SHA256);
        for slot in (0..1 << height).map(Slot) {
            if let Some(standing) = engine.standing(id, slot).wait().unwrap() {
                individual_keys.update(standing.keyring.individual().expose());
            }
        }
        let members = engine.members(name.clone()).wait().unwrap();
        let members = members.iter().collect::<Vec<_>>().join(" ");
        writeln!(
            text,
            "{name} {id} {scheme} open={open} [{members}] {}",
            hex::encode(individual_keys.finish())
        )
        .unwrap();
        for outsider in ["barred", "revoked"] {
            let request = Request {
                group: name.clone(),
                action: Action::Join,
            };
            let Reply::Refused(refusal) = engine.enrol(identity(outsider), request).wait().unwrap()
            else {
                panic!("{outsider} got into {name}");
            };
            writeln!(text, "  {outsider}: {refusal:?}").unwrap();
        }
    }
    text
}

#[test]
fn store_in_format_1_opens_whole() {
    let (folder, master) = (
        TempDir::new().unwrap(),
        MasterKey::read(&fixture("master.key")).unwrap(),
    );
    for name in STORE_FILES {
        fs::copy(fixture(name), folder.path().join(name)).unwrap();
    }
    let store = Embedded::open(folder.path(), &master).unwrap();
    let (view, signer) = (
        store.reader().view().unwrap(),
        Arc::new(Signer::from_seed(&Secret::random())),
    );
    let running = engine::start(
        Settings::default(),
        signer,
        Box::new(store),
        &Default::default(),
    )
    .unwrap();
    let engine = running.engine();
    engine
        .learn_revocations(Revocation::read_after(&view, 0).unwrap())
        .wait()
        .unwrap();

    // The keys are old, so they are replaced at once. Only the answer to `adopt` still shows them.
    let groups = view
        .scopes()
        .unwrap()
        .into_iter()
        .filter(|&scope| scope != GATEWAY);
    let replicas = groups.map(|id| Replica::read(&view, id, engine.replay()).unwrap().unwrap());
    let mut keys: Vec<_> = replicas
        .map(|replica| key_line(engine.adopt(replica).wait().unwrap()))
        .collect();
    keys.sort();
    assert_eq!(
        keys.concat(),
        fs::read_to_string(fixture("keys.txt")).unwrap()
    );
    assert_eq!(
        describe(&engine),
        fs::read_to_string(fixture("groups.txt")).unwrap()
    );
}

#[test]
fn backup_in_format_1_restores_whole() {
    let (folder, master) = (
        TempDir::new().unwrap(),
        MasterKey::read(&fixture("master.key")).unwrap(),
    );
    let archive = Archive::open(&fixture("backup"), &master).unwrap();
    restore(
        &archive,
        folder.path(),
        &master,
        IndividualKeys::Kept,
        &mut rekey_engine::Later::default(),
    )
    .unwrap();
    let running = serve(
        Embedded::open(folder.path(), &master).unwrap(),
        Settings::default(),
    );
    assert_eq!(
        describe(&running.engine()),
        fs::read_to_string(fixture("groups.txt")).unwrap()
    );
}

#[test]
#[ignore = "writes into the source tree"]
fn write_fixture() {
    assert_eq!(FORMAT, 1, "this rekeyd no longer writes format 1");
    fs::create_dir(fixture("")).expect("the old fixture has been removed");
    let master = MasterKey::random();
    master.write_new(&fixture("master.key")).unwrap();
    let store = Embedded::create(&fixture(""), &master).unwrap();
    let (reader, mut settings) = (store.reader(), Settings::default());
    (settings.unit_height, settings.pace.interval) = (3, Default::default());
    let running = serve(store, settings);
    let engine = running.engine();
    let change = |group: &str, evict: &[String], add: &[String]| {
        let mut changes = Changes::default();
        evict.iter().for_each(|name| changes.evict(name).unwrap());
        add.iter().for_each(|name| changes.add(name).unwrap());
        engine.change(group_name(group), changes).wait().unwrap();
    };

    engine
        .create_group(group_name("empty"), Scheme::Lkh, false)
        .wait()
        .unwrap();
    for (scheme, open) in [
        (Scheme::Lkh, true),
        (Scheme::Oft, false),
        (Scheme::LkhChain, false),
    ] {
        let (group, crowd) = (
            scheme.name(),
            Vec::from_iter((0..20).map(|number| format!("m{number}"))),
        );
        let id = engine
            .create_group(group_name(group), scheme, open)
            .wait()
            .unwrap()
            .id;
        change(group, &["barred".into()], &["revoked".into(), "zoë".into()]);
        // Until a snapshot with members in it has been written; the log then takes the rest.
        let has_pieces = || {
            contents(&reader.view().unwrap())
                .keys()
                .any(|&(scope, key)| scope == id && key.kind == 2)
        };
        while !has_pieces() {
            change(group, &crowd, &crowd);
        }
        crowd
            .chunks(3)
            .for_each(|names| change(group, &names[..1], &[format!("{}-successor", names[0])]));
        change(group, &crowd[7..12], &[]);
        engine.rotate(group_name(group)).wait().unwrap();
    }
    engine.revoke(identity("revoked").name).wait().unwrap();

    let keys: String = engine
        .list()
        .wait()
        .unwrap()
        .into_iter()
        .map(key_line)
        .collect();
    fs::write(fixture("keys.txt"), keys).unwrap();
    fs::write(fixture("groups.txt"), describe(&engine)).unwrap();
    reader
        .back_up(&mut fs::File::create(fixture("backup")).unwrap())
        .unwrap();
}
