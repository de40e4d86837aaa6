//! What callers are told, and when.

use std::time::{Duration, Instant};

use rekey_keytree::{Epoch, Scheme, Slot};
use rekey_wire::enrol::{Action, Held, Reply, Request};
use rekey_wire::{Refusal, Welcome};

use super::{GROUP, Rig, identity, name, numbers};
use crate::{EngineError, Outcome, Pending};

fn refusal(reply: Pending<Reply>) -> Option<Refusal> {
    match reply.wait().unwrap() {
        Reply::Refused(refusal) => Some(refusal),
        _ => None,
    }
}

fn welcome(reply: Pending<Reply>) -> Box<Welcome> {
    match reply.wait().unwrap() {
        Reply::Welcome(welcome) => welcome,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_stranger_or_a_repeat_is_reported_and_spoils_no_batch() {
    let rig = Rig::start(Scheme::Lkh, false, |_| {});
    let applied = rig.submit(&[9], &[1, 2, 1]).wait().unwrap();
    assert_eq!(
        applied.outcomes,
        [
            Outcome::NotAMember,
            Outcome::Added,
            Outcome::Added,
            Outcome::AlreadyMember
        ]
    );
    assert!(
        rig.engine
            .members(name())
            .wait()
            .unwrap()
            .iter()
            .eq(["1", "2"])
    );
    assert_eq!(
        rig.submit(&[9], &[2]).wait().unwrap().epoch,
        applied.epoch,
        "no change, no epoch"
    );
}

#[test]
fn a_quiet_group_rekeys_at_once_and_a_busy_one_at_its_batch_size() {
    let rig = Rig::start(Scheme::Lkh, false, |settings| {
        (settings.pace.interval, settings.pace.batch) = (Duration::from_secs(60), 3)
    });
    let started = Instant::now();
    assert_eq!(rig.submit(&[], &[1]).wait().unwrap().epoch, Epoch(1));
    let mut waiting = [rig.submit(&[], &[2]), rig.submit(&[1], &[])];
    // An enrolment waits for no timer, and sees that the two calls before it still do.
    assert_eq!(welcome(rig.enrol(1, Action::Join)).standing.epoch, Epoch(1));
    assert!(waiting.iter_mut().all(|call| call.try_take().is_none()));
    let last = rig.submit(&[], &[3]);
    assert!(
        waiting
            .into_iter()
            .chain([last])
            .all(|call| call.wait().unwrap().epoch == Epoch(2))
    );
    assert!(
        started.elapsed() < Duration::from_secs(60),
        "the timer closed an epoch"
    );
}

#[test]
fn stopping_sends_the_changes_in_hand() {
    let mut rig = Rig::start(Scheme::Lkh, false, |settings| {
        settings.pace.interval = Duration::from_secs(60)
    });
    rig.submit(&[], &numbers(0..4)).wait().unwrap();
    let waiting = rig.submit(&[0], &[]);
    std::mem::replace(
        &mut rig.running,
        Rig::start(Scheme::Lkh, false, |_| {}).running,
    )
    .stop();
    assert_eq!(waiting.wait().unwrap().epoch, Epoch(2));
    assert_eq!(rig.hear(Epoch(2)).len(), 3);
    assert_eq!(rig.submit(&[1], &[]).wait(), Err(EngineError::Stopped));
}

#[test]
fn an_evicted_name_stays_out_of_an_open_group_until_it_is_added() {
    let rig = Rig::start(Scheme::Lkh, true, |_| {});
    let first = welcome(rig.enrol(1, Action::Join));
    let resume = Action::Resume(Held {
        group: GROUP,
        generation: first.generation,
        epoch: first.standing.epoch,
    });
    assert!(matches!(
        rig.enrol(1, Action::Leave).wait(),
        Ok(Reply::Left)
    ));
    assert_eq!(refusal(rig.enrol(1, resume)), Some(Refusal::NotAMember));
    welcome(rig.enrol(1, Action::Join));

    rig.submit(&[1, 2], &[]).wait().unwrap();
    assert_eq!(
        [1, 2].map(|name| refusal(rig.enrol(name, Action::Join))),
        [Some(Refusal::Evicted); 2]
    );
    *rig.entropy.lock().unwrap() = rekey_crypto::Secret::random();
    rig.submit(&[], &[1]).wait().unwrap();
    assert_ne!(
        welcome(rig.enrol(1, resume)).standing.keyring.individual(),
        first.standing.keyring.individual()
    );
}

#[test]
fn a_revocation_evicts_and_spares_later_credentials() {
    let rig = Rig::start(Scheme::Lkh, false, |_| {});
    rig.submit(&[], &[1, 2]).wait().unwrap();
    rig.engine.revoke(identity(1, 0).name).wait().unwrap();
    assert_eq!(rig.engine.show(name()).wait().unwrap().members, 1);
    rig.submit(&[], &[1]).wait().unwrap();
    assert_eq!(refusal(rig.enrol(1, Action::Join)), Some(Refusal::Revoked));
    welcome(rig.engine.enrol(
        identity(1, u64::MAX),
        Request {
            group: name(),
            action: Action::Join,
        },
    ));
}

#[test]
fn a_key_rotates_before_its_lifetime_ends() {
    let mut rig = Rig::start(Scheme::Oft, false, |settings| {
        let timing = &mut settings.pace.timing;
        (timing.lifetime, timing.heartbeat) = (Duration::from_secs(1), Duration::from_millis(100));
        (timing.activation, timing.grace) = (Duration::ZERO, Duration::ZERO);
    });
    rig.submit(&[], &[1, 2]).wait().unwrap();
    assert_eq!(rig.hear(Epoch(2)).len(), 3);
}

#[test]
fn no_key_leaves_once_the_lease_may_have_ended() {
    let rig = Rig::start(Scheme::Lkh, false, |_| {});
    rig.submit(&[], &[1]).wait().unwrap();
    rig.engine.serve_until(Instant::now()).wait().unwrap();
    assert!(matches!(
        rig.enrol(1, Action::Join).wait(),
        Err(EngineError::Store(_))
    ));
    assert!(matches!(
        rig.engine.standing(GROUP, Slot(0)).wait(),
        Err(EngineError::Store(_))
    ));
    assert!(matches!(
        rig.submit(&[], &[2]).wait(),
        Err(EngineError::Store(_))
    ));
    rig.engine
        .serve_until(Instant::now() + Duration::from_secs(600))
        .wait()
        .unwrap();
    assert!(
        rig.engine
            .standing(GROUP, Slot(0))
            .wait()
            .unwrap()
            .is_some()
    );
}

#[test]
fn groups_are_created_once_deleted_whole_and_only_with_a_served_scheme() {
    let rig = Rig::start(Scheme::Lkh, false, |_| {});
    let create = |scheme| rig.engine.create_group(name(), scheme, false).wait();
    assert_eq!(create(Scheme::Lkh), Err(EngineError::GroupExists(name())));
    rig.submit(&[], &[1]).wait().unwrap();
    rig.engine.delete_group(name()).wait().unwrap();
    assert_eq!(
        rig.submit(&[], &[1]).wait(),
        Err(EngineError::NoSuchGroup(name()))
    );
    assert!(
        create(Scheme::OftMalik)
            .unwrap_err()
            .to_string()
            .contains("not served")
    );
    assert_eq!(create(Scheme::Oft).unwrap().members, 0);
}
