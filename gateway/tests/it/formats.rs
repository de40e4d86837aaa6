//! A store and a backup in each format, kept as files, which every later rekeyd must read whole.
//!
//! `cargo test -p rekeyd --test it write_fixture -- --ignored` makes those of the current format.
//! Once a format has been released its fixture never changes; a new one gets a folder of its own.

use std::fmt::Write as _;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Applicant, Changes, Engine, GroupInfo, Identity, Settings};
use rekey_engine::{GroupSettings, IndividualKeys, Later, Place, Replica, Revocation, restore};
use rekey_identity::Credentials;
use rekey_keytree::{Scheme, Slot};
use rekey_member::{Invitation, Options, blocking};
use rekey_store::backup::Archive;
use rekey_store::{Embedded, FORMAT, GATEWAY, MasterKey, Reader, Source};
use rekey_testbed::Gateway;
use rekey_wire::enrol::{Action, Reply, Request};
use rekey_wire::{MemberName, Signer};
use serde_json::json;
use tempfile::TempDir;

use crate::backup_file::serve;
use crate::probes::{group_name, runtime};
use crate::store::contents;

const STORE_FILES: [&str; 2] = ["store.head", "store.redb"];
/// Starts each line of a description that a restore need not keep.
const UNTIL_RESTORED: &str = "  until restored: ";
/// Each has a credential or an invitation on record, from format 2 on.
const HOLDERS: [&str; 4] = ["plain", "scoped", "renewed", "invited"];
/// Since 1970. No test of the fixture sees it come.
const YEAR_2100: Duration = Duration::from_secs(4_102_444_800);

fn fixture(format: u32, name: &str) -> PathBuf {
    let folder = format!("tests/fixtures/format-{format}");
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(folder)
        .join(name)
}

fn expected(format: u32, name: &str) -> String {
    fs::read_to_string(fixture(format, name)).unwrap()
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

/// What outlasts a rotation: the groups, their members with their individual keys, who is kept out,
/// and the credentials on record. What a format lacks gives no line.
fn describe(engine: &Engine, store: Reader) -> String {
    let mut text = String::new();
    for group in engine.list().wait().unwrap() {
        describe_group(engine, &group, &mut text);
    }
    let runtime = runtime();
    let records = Credentials::start(engine.clone(), None, store.into_shared(), runtime.handle());
    for name in HOLDERS {
        for record in runtime.block_on(records.of(&identity(name).name)).unwrap() {
            let record = json!(record);
            let fields = "kind issued renewed expires renewable groups read_only".split(' ');
            let fields = json!(Vec::from_iter(fields.map(|field| &record[field])));
            let mark = if record["kind"] == "invitation" {
                UNTIL_RESTORED
            } else {
                ""
            };
            writeln!(text, "{mark}{name} holds {fields}").unwrap();
        }
    }
    text
}

fn describe_group(engine: &Engine, group: &GroupInfo, text: &mut String) {
    let (name, own) = (&group.name, group.own_settings);
    let mut individual_keys = Context::new(&SHA256);
    for slot in (0..1 << group.height).map(Slot) {
        if let Some(standing) = engine.standing(group.id, slot).wait().unwrap() {
            individual_keys.update(standing.keyring.individual().expose());
        }
    }
    let individual_keys = hex::encode(individual_keys.finish());
    let members = engine.members(name.clone()).wait().unwrap();
    let listed = members.iter().collect::<Vec<_>>().join(" ");
    let (id, scheme, open) = (group.id, group.scheme, group.open);
    write!(text, "{name} {id} {scheme} open={open} [{listed}]").unwrap();
    let mark = match own.forward_secrecy {
        Some(_) => {
            writeln!(text, "\n{UNTIL_RESTORED}{individual_keys}").unwrap();
            UNTIL_RESTORED
        }
        None => {
            writeln!(text, " {individual_keys}").unwrap();
            "  "
        }
    };
    if own != GroupSettings::default() {
        let times = [
            own.activation,
            own.grace,
            own.lifetime,
            own.heartbeat,
            own.longest_wait,
            own.forward_secrecy,
        ];
        let times = times.map(|time| time.map(|time| time.as_millis() as u64));
        let all = json!([
            times,
            own.member_bits_per_second,
            own.data_address,
            own.evict_expired
        ]);
        writeln!(text, "  settings: {all}").unwrap();
    }
    for member in members.iter() {
        let found = engine.find(identity(member).name).wait().unwrap();
        let found = found.into_iter().find(|found| found.id == id).unwrap();
        if let Place::Member {
            enrolled: Some(at),
            expires,
        } = found.place
        {
            let (at, expires) = (at.as_millis(), expires.unwrap().as_secs());
            writeln!(
                text,
                "{mark}{member} enrolled at {at} ms, until {expires} s"
            )
            .unwrap();
        }
    }
    for outsider in ["barred", "revoked"] {
        let Reply::Refused(refusal) = enrol(engine, name.as_str(), outsider) else {
            panic!("{outsider} got into {name}");
        };
        writeln!(text, "  {outsider}: {refusal:?}").unwrap();
    }
}

fn enrol(engine: &Engine, group: &str, name: &str) -> Reply {
    let applicant = Applicant {
        who: identity(name),
        expires: Some(YEAR_2100),
        // So its key lasts as long, too.
        enrols_by_period: false,
    };
    let (group, action) = (group_name(group), Action::Join);
    engine
        .enrol(applicant, Request { group, action })
        .wait()
        .unwrap()
}

/// The keys of a copy of the fixture's store, and its description.
fn open(format: u32) -> (String, String) {
    let folder = TempDir::new().unwrap();
    let master = MasterKey::read(&fixture(format, "master.key")).unwrap();
    for name in STORE_FILES {
        fs::copy(fixture(format, name), folder.path().join(name)).unwrap();
    }
    let store = Embedded::open(folder.path(), &master).unwrap();
    let (reader, signer) = (store.reader(), Signer::from_seed(&Secret::random()));
    let view = reader.view().unwrap();
    let running = engine::start(
        Settings::default(),
        Arc::new(signer),
        Box::new(store),
        &Default::default(),
    )
    .unwrap();
    let engine = running.engine();
    let revocations = Revocation::read_after(&view, 0).unwrap();
    engine.learn_revocations(revocations).wait().unwrap();

    // The keys are old, so they are replaced at once. Only the answer to `adopt` still shows them.
    let scopes = view.scopes().unwrap();
    let groups = scopes.into_iter().filter(|&scope| scope != GATEWAY);
    let replicas = groups.map(|id| Replica::read(&view, id, engine.replay()).unwrap().unwrap());
    let mut keys: Vec<_> = replicas
        .map(|replica| key_line(engine.adopt(replica).wait().unwrap()))
        .collect();
    keys.sort();
    (keys.concat(), describe(&engine, reader))
}

#[test]
fn store_in_each_format_opens_whole() {
    for format in 1..=FORMAT {
        let (keys, description) = open(format);
        assert_eq!(keys, expected(format, "keys.txt"));
        assert_eq!(description, expected(format, "groups.txt"));
    }
}

#[test]
fn backup_in_each_format_restores_whole() {
    let lasting = |description: String| -> Vec<String> {
        let lines = description.lines().map(str::to_owned);
        lines
            .filter(|line| !line.starts_with(UNTIL_RESTORED))
            .collect()
    };
    for format in 1..=FORMAT {
        let folder = TempDir::new().unwrap();
        let master = MasterKey::read(&fixture(format, "master.key")).unwrap();
        let archive = Archive::open(&fixture(format, "backup"), &master).unwrap();
        let (kept, later) = (IndividualKeys::Kept, &mut Later::default());
        restore(&archive, folder.path(), &master, kept, later).unwrap();
        let store = Embedded::open(folder.path(), &master).unwrap();
        let (reader, running) = (store.reader(), serve(store, Settings::default()));
        assert_eq!(
            lasting(describe(&running.engine(), reader)),
            lasting(expected(format, "groups.txt"))
        );
    }
}

#[test]
#[ignore = "writes into the source tree"]
fn write_fixture() {
    let file = |name| fixture(FORMAT, name);
    fs::create_dir(file("")).expect("the old fixture has been removed");
    let mut gateway = Gateway::init();
    let (state, master) = (
        gateway.folder().join("state"),
        gateway.folder().join("master.key"),
    );
    write_groups(Embedded::open(&state, &MasterKey::read(&master).unwrap()).unwrap());

    gateway.run();
    gateway.credential("plain");
    gateway.credential_with("scoped", &["--admin", "--groups", "lkh,oft", "--read-only"]);
    gateway.ctl("credential invite invited --out -");
    let invitation = gateway.ctl("credential invite renewed --out -");
    let invitation = Invitation::read(invitation.as_bytes()).unwrap();
    let accepted = blocking::accept(&invitation, &Options::default()).unwrap();
    blocking::renew(&accepted, &Options::default()).unwrap();
    gateway.ctl(&format!("backup {}", file("backup").display()));
    assert!(gateway.stop().success());

    fs::copy(master, file("master.key")).unwrap();
    for name in STORE_FILES {
        fs::copy(state.join(name), file(name)).unwrap();
    }
    let (keys, description) = open(FORMAT);
    fs::write(file("keys.txt"), keys).unwrap();
    fs::write(file("groups.txt"), description).unwrap();
}

/// With small units, so that a snapshot has several pieces.
fn write_groups(store: Embedded) {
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
    let seconds = |count| Some(Duration::from_secs(count));
    let every_setting = GroupSettings {
        activation: seconds(1),
        grace: seconds(5),
        lifetime: seconds(7200),
        heartbeat: seconds(2),
        member_bits_per_second: Some(3_000_000),
        longest_wait: seconds(3),
        data_address: Some("239.1.2.3:5000".parse().unwrap()),
        forward_secrecy: seconds(86_400),
        evict_expired: Some(true),
    };

    let empty = engine.create_group(group_name("empty"), Scheme::Lkh, false);
    empty.wait().unwrap();
    for (group, scheme, open, own) in [
        ("lkh", Scheme::Lkh, true, GroupSettings::default()),
        ("oft", Scheme::Oft, false, GroupSettings::default()),
        (
            "lkh-chain",
            Scheme::LkhChain,
            false,
            GroupSettings::default(),
        ),
        ("strict", Scheme::Lkh, true, every_setting),
    ] {
        let crowd = Vec::from_iter((0..20).map(|number| format!("m{number}")));
        let created = engine.create_group_with(group_name(group), scheme, open, own);
        let id = created.wait().unwrap().id;
        change(group, &["barred".into()], &["revoked".into(), "zoë".into()]);
        assert!(matches!(enrol(&engine, group, "zoë"), Reply::Welcome(_)));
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
        assert!(matches!(enrol(&engine, group, "m1"), Reply::Welcome(_)));
    }
    engine.revoke(identity("revoked").name).wait().unwrap();
    running.stop();
}
