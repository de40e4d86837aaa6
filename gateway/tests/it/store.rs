//! The embedded store on real files: what it keeps, and what it refuses.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_store::{Edit, Embedded, Key, MasterKey, OpenError, Source, Store, Write};
use rekey_wire::GroupId;
use tempfile::TempDir;

pub type Contents = BTreeMap<(GroupId, Key), Vec<u8>>;

pub fn contents(source: &dyn Source) -> Contents {
    let mut all = Contents::new();
    for scope in source.scopes().unwrap() {
        let mut keep = |key, value: &[u8]| {
            all.insert((scope, key), value.to_vec());
            Ok(())
        };
        source.scan(scope, Key::MIN..=Key::MAX, &mut keep).unwrap();
    }
    all
}

/// The files in a folder, with their bytes.
pub fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.is_file())
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

fn key(major: u64) -> Key {
    Key {
        kind: 1,
        major,
        minor: 0,
    }
}

pub fn put(major: u64, value: Vec<u8>) -> Vec<Write> {
    vec![Write {
        scope: GroupId(1),
        edits: vec![Edit::Put(key(major), value.into())],
    }]
}

fn held(store: &Embedded) -> Contents {
    contents(&store.reader().view().unwrap())
}

fn new_store() -> (TempDir, MasterKey, Embedded) {
    let (folder, master) = (TempDir::new().unwrap(), MasterKey::random());
    let store = Embedded::create(folder.path(), &master).unwrap();
    (folder, master, store)
}

/// The files of a store with a few commits: as a kill leaves them, or after a clean stop.
fn used_store(killed: bool) -> (TempDir, MasterKey, Contents) {
    let (folder, master, mut store) = new_store();
    for major in 0..6 {
        assert_eq!(store.commit(put(major, vec![major as u8; 3000])), [Ok(())]);
    }
    let (expected, running) = (held(&store), files(folder.path()));
    drop(store);
    if killed {
        running
            .iter()
            .for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
    (folder, master, expected)
}

fn refusal(folder: &Path, master: &MasterKey) -> OpenError {
    let before = files(folder);
    let error = Embedded::open(folder, master)
        .err()
        .expect("the store is refused");
    assert!(
        files(folder) == before,
        "the files were changed on the way to: {error}"
    );
    error
}

#[test]
fn store_agrees_with_a_map_across_restarts() {
    let mut random = StdRng::seed_from_u64(1);
    let (folder, master, mut store) = new_store();
    let mut model = Contents::new();
    for round in 0..40 {
        let mut writes = Vec::new();
        for scope in [0, 5, u64::MAX].map(GroupId) {
            let [a, b, c] = [(); 3].map(|()| key(random.random_range(0..12)));
            // Around the sizes at which a value takes another row.
            let len = [0, 100, 65_431, 65_432, 65_433, 130_904, 150_000][random.random_range(0..7)];
            let value: Vec<u8> = (0..len).map(|at| (at / 251 + round) as u8).collect();
            model.insert((scope, a), value.clone());
            let mut edits = vec![Edit::Put(a, value.into())];
            if random.random_bool(0.3) {
                model.retain(|(of, key), _| *of != scope || !(b..=c).contains(key));
                edits.push(Edit::Delete(b..=c));
            }
            writes.push(Write { scope, edits });
        }
        assert_eq!(store.commit(writes), [Ok(()), Ok(()), Ok(())]);
        if round % 8 == 7 {
            drop(store);
            store = Embedded::open(folder.path(), &master).unwrap();
        }
        assert!(held(&store) == model, "round {round}");
    }
}

/// Its rows are removed over many commits, but no reader may notice.
#[test]
fn large_deletions_take_effect_at_once_and_give_their_space_back() {
    let (folder, master, mut store) = new_store();
    let fill = |store: &mut Embedded| {
        (0..60).for_each(|major| assert_eq!(store.commit(put(major, vec![1; 100_000])), [Ok(())]));
    };
    let delete = |keys| {
        vec![Write {
            scope: GroupId(1),
            edits: vec![Edit::Delete(keys)],
        }]
    };
    let majors = |store: &Embedded| Vec::from_iter(held(store).keys().map(|(_, key)| key.major));
    fill(&mut store);
    let full_bytes = store.size_bytes().unwrap();
    store.commit(delete(key(1)..=key(30)));
    store.commit(delete(key(20)..=key(58)));
    drop(store);
    let mut store = Embedded::open(folder.path(), &master).unwrap();
    assert_eq!(majors(&store), [0, 59]);
    store.commit(put(50, vec![2; 10]));
    assert_eq!(majors(&store), [0, 50, 59]);

    fill(&mut store);
    assert!(store.size_bytes().unwrap() < full_bytes * 5 / 4);
    store.commit(delete(Key::MIN..=Key::MAX));
    assert_eq!(store.reader().view().unwrap().scopes().unwrap(), []);
}

#[test]
fn view_does_not_see_later_commits() {
    let (_folder, _, mut store) = new_store();
    store.commit(put(1, b"old".to_vec()));
    let view = store.reader().view().unwrap();
    store.commit(put(1, b"new".to_vec()));
    assert_eq!(contents(&view)[&(GroupId(1), key(1))], b"old");
    assert_eq!(held(&store)[&(GroupId(1), key(1))], b"new");
}

#[test]
fn values_are_not_in_the_files() {
    let (folder, _, mut store) = new_store();
    assert_eq!(store.commit(put(1, b"a secret".repeat(100))), [Ok(())]);
    assert!(
        files(folder.path())
            .values()
            .all(|file| !file.windows(8).any(|part| part == b"a secret"))
    );
}

#[test]
fn disk_use_levels_off_near_what_is_held() {
    let (_folder, _, mut store) = new_store();
    let mut peak = 0;
    for major in 10..130 {
        let mut writes = put(major, vec![0; 150_000]);
        writes[0].edits.push(Edit::Delete(key(0)..=key(major - 10)));
        assert_eq!(store.commit(writes), [Ok(())]);
        peak = peak.max(store.size_bytes().unwrap());
    }
    assert!(
        (1_500_000..3_000_000).contains(&peak),
        "{peak} bytes for 1.5 MB"
    );
}

#[test]
fn second_gateway_is_refused_and_nothing_is_created_over_a_store() {
    let (folder, master, store) = new_store();
    assert!(matches!(
        refusal(folder.path(), &master),
        OpenError::InUse(_)
    ));
    drop(store);
    assert!(matches!(
        Embedded::create(folder.path(), &master),
        Err(OpenError::Exists(_))
    ));
}

#[test]
fn wrong_key_and_newer_format_are_told_from_damage() {
    let (folder, master, _) = used_store(true);
    assert!(matches!(
        refusal(folder.path(), &MasterKey::random()),
        OpenError::WrongKey(..)
    ));

    let path = folder.path().join("store.head");
    let mut head = b"rekeyd store\0\0\0\x03 and whatever format 3 holds".to_vec();
    head.extend(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &head).as_ref());
    fs::write(path, head).unwrap();
    assert!(matches!(
        refusal(folder.path(), &master),
        OpenError::NewerFormat { format: 3, .. }
    ));
}

#[test]
fn missing_short_and_foreign_files_are_refused() {
    for killed in [false, true] {
        let (folder, master, _) = used_store(killed);
        let whole = files(folder.path());
        for (path, bytes) in &whole {
            fs::remove_file(path).unwrap();
            assert!(matches!(
                refusal(folder.path(), &master),
                OpenError::Damaged { .. }
            ));
            for len in [0, 1, 50, 400, 4096, 16_384]
                .into_iter()
                .filter(|&len| len < bytes.len())
            {
                fs::write(path, &bytes[..len]).unwrap();
                let error = refusal(folder.path(), &master);
                assert!(
                    matches!(error, OpenError::Damaged { .. }),
                    "{path:?} at {len}: {error}"
                );
            }
            fs::write(path, bytes).unwrap();
        }
        let (other, ..) = used_store(killed);
        fs::copy(
            other.path().join("store.redb"),
            folder.path().join("store.redb"),
        )
        .unwrap();
        assert!(
            refusal(folder.path(), &master)
                .to_string()
                .contains("different stores")
        );
        whole.keys().for_each(|path| fs::remove_file(path).unwrap());
        assert!(matches!(
            refusal(folder.path(), &master),
            OpenError::Missing(_)
        ));
    }
}

/// A flip in unused space does no harm. Any other must not pass, least of all as an older commit.
#[test]
fn flipped_bit_is_refused_or_harmless() {
    let mut random = StdRng::seed_from_u64(2);
    for killed in [false, true] {
        let (folder, master, expected) = used_store(killed);
        let mut rollbacks = 0;
        for (path, bytes) in files(folder.path()) {
            let headers = (0..bytes.len().min(320)).filter(|at| *at < 32 || at % 8 == 0);
            let pages = (4096..bytes.len())
                .step_by(4096)
                .flat_map(|page| [page, page + 2, page + 40]);
            let places = headers
                .chain(pages)
                .map(|at| (at, 1 << random.random_range(0..8)));
            // Byte 9 says which commit is the last.
            for (at, bit) in places.chain([(9, 1), (9, 2), (9, 4)]) {
                let mut flipped = bytes.clone();
                flipped[at] ^= bit;
                fs::write(&path, &flipped).unwrap();
                match Embedded::open(folder.path(), &master) {
                    Ok(store) => assert!(held(&store) == expected, "{path:?} at {at}"),
                    Err(OpenError::Damaged { problem, .. }) => {
                        rollbacks += u32::from(problem.contains("up to commit"))
                    }
                    Err(other) => panic!("{path:?} at {at}: {other}"),
                }
                assert!(
                    fs::read(&path).unwrap() == flipped,
                    "{path:?} at {at} was written"
                );
            }
            fs::write(&path, bytes).unwrap();
        }
        assert!(!killed || rollbacks > 0, "no flip made redb fall back");
    }
}

#[test]
fn master_key_file_is_read_back_and_never_replaced() {
    let (folder, master, store) = new_store();
    drop(store);
    let path = folder.path().join("master.key");
    let problem = |path: &Path| MasterKey::read(path).unwrap_err().to_string();
    assert!(problem(&path).contains("No such file"));
    master.write_new(&path).unwrap();
    assert!(MasterKey::random().write_new(&path).is_err());
    Embedded::open(folder.path(), &MasterKey::read(&path).unwrap()).unwrap();
    for text in [
        String::new(),
        "ab".repeat(31),
        "ab".repeat(33),
        "zz".repeat(32),
    ] {
        fs::write(&path, text).unwrap();
        assert!(problem(&path).contains("64 hexadecimal digits"));
    }
}
