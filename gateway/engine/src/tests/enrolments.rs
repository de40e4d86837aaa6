//! The record of enrolments on its way through the store, and what waits for it.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_keytree::{Scheme, Slot};
use rekey_store::{Key, Source, Store, StoreError, Write};
use rekey_testbed::wait_until;
use rekey_wire::Signer;
use rekey_wire::enrol::{Action, Held, Reply, Request};

use super::{GROUP, Rig, identity, name};
use crate::simulation::disk::Disk;
use crate::state::{GroupSettings, Replay, Replica};
use crate::{Applicant, Changes, Engine, Pending, Running, Settings, SettingsChange};

/// A store that the test can read, and make fail.
#[derive(Clone, Default)]
struct Shared(Arc<Mutex<(Disk, bool)>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, (Disk, bool)> {
        self.0.lock().unwrap()
    }

    fn read(&self) -> Replica {
        (Replica::read(&self.lock().0, GROUP, Replay::OFFLINE).unwrap()).unwrap()
    }

    fn keys(&self) -> Vec<Key> {
        let mut keys = Vec::new();
        let mut visit = |key, _: &[u8]| {
            keys.push(key);
            Ok(())
        };
        (self.lock().0.scan(GROUP, Key::MIN..=Key::MAX, &mut visit)).unwrap();
        keys
    }
}

impl Store for Shared {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        match &mut *self.lock() {
            (disk, false) => disk.commit(writes),
            _ => vec![Err(StoreError::Unavailable("full".into())); writes.len()],
        }
    }

    fn size_bytes(&self) -> Option<u64> {
        None
    }
}

/// With a closed group of the members 0 to 99.
fn start(store: &Shared) -> (Running, Engine) {
    let mut settings = Settings::default();
    settings
        .addresses
        .first
        .set_port(rekey_testbed::free_port());
    (settings.unit_height, settings.pace.interval) = (4, Duration::ZERO);
    let signer = Arc::new(Signer::from_seed(&Secret::random()));
    let running =
        crate::start(settings, signer, Box::new(store.clone()), &Registry::new()).unwrap();
    let (engine, own) = (running.engine(), GroupSettings::default());
    (engine
        .create_group_as(GROUP, name(), Scheme::Lkh, false, own)
        .wait())
    .unwrap();
    add_anew(&engine, 0..100);
    (running, engine)
}

fn add_anew(engine: &Engine, numbers: std::ops::Range<u32>) {
    let mut changes = Changes::default();
    for name in numbers.map(|number| number.to_string()) {
        changes.evict(&name).and(changes.add(&name)).unwrap();
    }
    engine.change(name(), changes).wait().unwrap();
}

/// Its credential expires `number` seconds after 1970.
fn ask(engine: &Engine, number: u32, action: Action) -> Pending<Reply> {
    let applicant = Applicant {
        expires: Some(Duration::from_secs(number.into())),
        ..identity(number, 1).into()
    };
    let group = name();
    engine.enrol(applicant, Request { group, action })
}

fn enrol(engine: &Engine, number: u32) {
    assert!(matches!(
        ask(engine, number, Action::Join).wait(),
        Ok(Reply::Welcome(_))
    ));
}

/// The names that are on record, each with its own expiry.
fn on_record(replica: Replica) -> Vec<u64> {
    let roster = replica.open().unwrap().roster;
    let listing = roster.listing();
    let number = |(slot, enrolment): (Slot, crate::roster::Enrolment)| {
        let number = enrolment.expires().unwrap().as_secs();
        assert_eq!(listing.names.get(slot), Some(number.to_string().as_bytes()));
        number
    };
    listing.enrolments.iter_from(Slot(0)).map(number).collect()
}

#[test]
fn a_restart_and_a_standby_find_every_enrolment_through_notes_and_snapshots() {
    let store = Shared::default();
    let (running, engine) = start(&store);
    let mut standbys = vec![store.read(), store.read()];
    for number in 0..12 {
        enrol(&engine, number);
        // The rest of the log gives way to a snapshot now and then.
        add_anew(&engine, 40..100);
        let follower = standbys.pop().unwrap();
        standbys.extend(follower.follow(&store.lock().0).unwrap());
    }
    wait_until("a snapshot to replace the first epochs of the log", || {
        let is_early = |key: &Key| key.kind == 3 && key.major <= 4;
        !store.keys().iter().any(is_early)
    });
    add_anew(&engine, 3..9);
    [20, 4]
        .into_iter()
        .for_each(|number| enrol(&engine, number));
    running.stop();

    let expected = [0, 1, 2, 4, 9, 10, 11, 20];
    assert_eq!(on_record(store.read()), expected);
    for standby in standbys {
        let followed = standby.follow(&store.lock().0).unwrap().unwrap();
        assert_eq!(on_record(followed), expected);
    }
}

#[test]
fn members_of_a_plain_group_enrol_while_the_store_fails_and_are_saved_afterwards() {
    let store = Shared::default();
    let (_running, engine) = start(&store);
    store.lock().1 = true;
    enrol(&engine, 1);
    wait_until("the note to fail", || {
        engine.status().wait().unwrap().store_error.is_some()
    });
    enrol(&engine, 2);
    let mut eviction = Changes::default();
    eviction.evict("2").unwrap();
    assert!(engine.change(name(), eviction).wait().is_err());
    store.lock().1 = false;
    wait_until("both to be saved", || on_record(store.read()) == [1, 2]);
}

#[test]
fn nothing_of_an_enrolment_is_stored_until_the_format_has_room_for_it() {
    let store = Shared::default();
    let (_running, engine) = start(&store);
    engine.set_current_format(false).wait().unwrap();
    enrol(&engine, 1);
    (0..12).for_each(|_| add_anew(&engine, 40..100));
    assert_eq!(on_record(store.read()), [0; 0]);
    engine.set_current_format(true).wait().unwrap();
    wait_until("it to be saved", || on_record(store.read()) == [1]);
}

#[test]
fn the_epoch_of_a_member_that_does_not_expect_a_new_key_waits_for_its_welcome() {
    let mut rig = Rig::start(Scheme::Lkh, true, |_| {});
    let Ok(Reply::Welcome(first)) = ask(&rig.engine, 1, Action::Join).wait() else {
        panic!("not welcome")
    };
    let change = SettingsChange {
        forward_secrecy: Some(Some(Duration::from_secs(3600))),
        ..SettingsChange::default()
    };
    rig.engine.set_group(name(), change).wait().unwrap();
    let (group, generation, epoch) = (GROUP, first.generation, first.standing.epoch);
    *rig.entropy.lock().unwrap() = Secret::random();
    let asked_at = Instant::now();
    let resumed = ask(
        &rig.engine,
        1,
        Action::Resume(Held {
            group,
            generation,
            epoch,
        }),
    );
    rig.hear(epoch.next());
    // A lower bound, which no load can break.
    assert!(asked_at.elapsed() >= Duration::from_millis(100));
    assert!(
        matches!(resumed.wait(), Ok(Reply::Welcome(new)) if new.standing.keyring != first.standing.keyring)
    );
}
