//! What callers hear while a commit has not ended.

use std::sync::Arc;
use std::thread;

use crossbeam::channel::{self, Receiver, Sender};
use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_store::{NoStore, Store, StoreError, Write};
use rekey_testbed::wait_until;
use rekey_wire::{MemberName, Signer};

use crate::{EngineError, Running, Settings};

/// Commits nothing until the channel's other end is dropped.
struct Gated(Receiver<()>);

impl Store for Gated {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        let _ = self.0.recv();
        NoStore.commit(writes)
    }

    fn size_bytes(&self) -> Option<u64> {
        None
    }
}

fn start() -> (Running, Sender<()>) {
    let (gate, gate_in) = channel::bounded(0);
    let signer = Arc::new(Signer::from_seed(&Secret::random()));
    let running = crate::start(
        Settings::default(),
        signer,
        Box::new(Gated(gate_in)),
        &Registry::new(),
    );
    (running.unwrap(), gate)
}

#[test]
fn commit_that_hangs_shows_as_a_failing_store_until_it_ends() {
    let (running, gate) = start();
    let engine = running.engine();
    let revoked = engine.revoke(MemberName::new("ann").unwrap());
    let problem = || engine.status().wait().unwrap().store_error;
    wait_until("the hang to show", || {
        problem().is_some_and(|problem| problem.contains("has not ended"))
    });
    drop(gate);
    revoked.wait().unwrap();
    assert_eq!(problem(), None);
}

#[test]
fn revocation_that_a_stop_overtakes_is_not_answered_as_applied() {
    let (running, gate) = start();
    let engine = running.engine();
    let revoked = engine.revoke(MemberName::new("ann").unwrap());
    let stopping = thread::spawn(|| running.stop());
    wait_until("the stop to begin", || engine.status().wait().is_err());
    drop(gate);
    assert_eq!(revoked.wait(), Err(EngineError::Stopped));
    stopping.join().unwrap();
}
