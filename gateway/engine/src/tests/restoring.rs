//! A restore that is told of later evictions, with trees of every scheme and many shapes.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

use prometheus::Registry;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_audit::History;
use rekey_crypto::Secret;
use rekey_keytree::{Keyring, Scheme};
use rekey_store::{Embedded, MasterKey, Source};
use rekey_wire::Signer;

use super::name;
use crate::clock::wall_time;
use crate::simulation::disk::Disk;
use crate::state::{Opened, all_groups};
use crate::{Changes, IndividualKeys, Later, Replay, Settings, reissue};

const MEMBERS: u32 = 70;

/// Each member's keys, in a store of one group.
fn keyrings(store: &dyn Source) -> BTreeMap<u32, Keyring> {
    let mut groups = all_groups(store, Replay::OFFLINE).unwrap();
    let Opened { roster, tree, .. } = groups.next().unwrap().unwrap().open().unwrap();
    let keyring = |number: u32| {
        let slot = roster.slot_of(&number.to_string())?;
        Some((number, tree.keyring(slot).unwrap()))
    };
    (0..MEMBERS).filter_map(keyring).collect()
}

fn restore(backup: &dyn Source, later: &mut Later) -> Disk {
    let mut disk = Disk::default();
    reissue(backup, &mut disk, wall_time(), IndividualKeys::Kept, later).unwrap();
    disk
}

fn full_group(scheme: Scheme) -> Disk {
    let folder = tempfile::tempdir().unwrap();
    let store = Embedded::create(folder.path(), &MasterKey::random()).unwrap();
    let (reader, mut settings) = (store.reader(), Settings::default());
    (settings.addresses.first).set_port(rekey_testbed::free_port());
    let signer = Arc::new(Signer::from_seed(&Secret::random()));
    let running = crate::start(settings, signer, Box::new(store), &Registry::new()).unwrap();
    let (engine, mut changes) = (running.engine(), Changes::default());
    (0..MEMBERS).for_each(|number| changes.add(&number.to_string()).unwrap());
    engine.create_group(name(), scheme, false).wait().unwrap();
    engine.change(name(), changes).wait().unwrap();
    // A store that has been restored has no log, so its tree is level with its names.
    restore(&reader.view().unwrap(), &mut Later::default())
}

#[test]
fn those_who_stay_share_a_key_and_nothing_of_the_backup_but_their_own_is_left() {
    let rng = &mut StdRng::seed_from_u64(1);
    for scheme in Scheme::SERVED {
        let backup = full_group(scheme);
        let before = keyrings(&backup);
        let values = |keyring: &Keyring| {
            let bytes = keyring.path_bytes();
            let path = bytes.as_chunks::<32>().0.iter().copied();
            Vec::from_iter(path.chain([*keyring.individual().expose(), *keyring.root().expose()]))
        };
        // Whole halves go, so that the tree loses levels, and at last everybody does.
        for kept in [MEMBERS, 64, 33, 32, 5, 1, 0] {
            let is_evicted = |&number: &u32| number >= kept || rng.random_ratio(1, 4);
            let evicted: BTreeSet<_> = (0..MEMBERS).filter(is_evicted).collect();
            let back: BTreeSet<_> = evicted
                .iter()
                .copied()
                .filter(|n| n % 3 == 1 && *n < kept)
                .collect();
            let list = |numbers: &BTreeSet<u32>| Vec::from_iter(numbers.iter().map(u32::to_string));
            let line = format!(
                r#"audit who="x" action="member_change" group="g" evict={:?} add={:?} epoch={} result="ok" run="r" seq=1 at_ms=1"#,
                list(&evicted),
                list(&back),
                u64::MAX
            );
            let mut history = History::since(SystemTime::UNIX_EPOCH);
            assert_eq!(history.read(line.as_bytes()).unwrap(), 1);
            let after = keyrings(&restore(&backup, &mut history.into()));

            let stays = |number: &u32| !evicted.contains(number) || back.contains(number);
            assert!(after.keys().copied().eq((0..MEMBERS).filter(stays)));
            let roots: HashSet<_> = after.values().map(|keys| *keys.root().expose()).collect();
            assert_eq!(roots.len(), after.len().min(1), "{scheme}, {kept}");
            let mut void: HashSet<_> = evicted
                .iter()
                .flat_map(|number| values(&before[number]))
                .collect();
            void.remove(&[0; 32]);
            for (number, keys) in &after {
                let is_kept = keys.individual() == before[number].individual();
                assert_eq!(is_kept, !back.contains(number), "{scheme}, {kept}");
                assert!(
                    values(keys).iter().all(|value| !void.contains(value)),
                    "{scheme}, {kept}: {number}"
                );
            }
        }
    }
}
