//! How a joiner gets into a tree scheme: what it is sent by unicast, and how it reads that.
//!
//! | Scheme | From enrolment | By unicast |
//! |---|---|---|
//! | `lkh` | individual key | nothing |
//! | `lkh-chain` | leaf secret | nothing |
//! | `lkh-classic` | individual key | the keys on its path |
//! | OFT | individual key | its leaf secret, and each sibling's blinded key that no record brings |

use std::collections::HashMap;

use rekey_crypto::{KeyBytes, Salt, Secret};
use zeroize::Zeroizing;

use super::{Welcome, make, open_message, wrap_message};
use crate::executor::Made;
use crate::schemes::{chain, oft};
use crate::{
    Batch, Executor, Keyring, Marks, NodeId, OneWay, RecordRef, Records, Scheme, ShutOut, Side,
    Slot, Tree, path_len,
};

/// The gateway's side, once `tree` has been through `batch`.
pub(super) fn welcomes(
    tree: &Tree,
    batch: &Batch,
    records: &Records,
    executor: &mut dyn Executor,
) -> Vec<Welcome> {
    let marks = marks_by_node(records);
    let joiners = batch.changes.iter().filter(|change| change.touch.joins());
    let welcome = |keyring: Keyring| {
        let (slot, height, path) = (keyring.slot(), keyring.height(), keyring.path_bytes());
        let (leaf, values) = (NodeId::above(slot, 0), path.as_chunks::<32>().0);
        let mut payloads = Zeroizing::new(Vec::<KeyBytes>::with_capacity(values.len()));
        if keyring.scheme() == Scheme::LkhClassic {
            payloads.extend(values);
        } else if keyring.scheme().is_oft() {
            payloads.push(*make(executor, Made::LeafSecret, leaf).expose());
            let missing = siblings_not_multicast(slot, height, &marks);
            payloads.extend(missing.map(|level| values[sibling_place(height, level)]));
        }
        Welcome {
            slot,
            enrolment: make(executor, Made::Individual, leaf),
            unicast: wrap_message(executor, keyring.individual(), &payloads),
        }
    };
    joiners
        .filter_map(|change| tree.keyring(change.slot))
        .map(welcome)
        .collect()
}

/// The joiner's side: its first keyring.
pub(super) fn first_keyring(
    scheme: Scheme,
    welcome: &Welcome,
    salt: &Salt,
    height: u8,
    records: &Records,
) -> Result<Keyring, ShutOut> {
    let slot = welcome.slot;
    let sent = open_message(&welcome.enrolment, salt, &welcome.unicast)?;
    let mut path = Zeroizing::new(vec![[0; 32]; path_len(scheme, height) / 32]);
    let keyring = |individual: &Secret, path: &[KeyBytes]| {
        Keyring::from_path(
            scheme,
            slot,
            individual.clone(),
            height,
            path.as_flattened(),
        )
        .ok_or(ShutOut)
    };
    match scheme {
        Scheme::Lkh => keyring(&welcome.enrolment, &path)?.advance(salt, height, records.iter()),
        Scheme::LkhChain => {
            let (individual, next) = chain::split(&welcome.enrolment);
            let mut member =
                keyring(&individual, &path)?.following(*salt, height, records.iter())?;
            chain::follow(&mut member, Some(next))?;
            Ok(member.into_keyring(scheme))
        }
        Scheme::LkhClassic => {
            path.clear();
            path.extend(sent.iter().map(Secret::expose));
            keyring(&welcome.enrolment, &path)
        }
        _ => {
            let (leaf_secret, siblings) = sent.split_first().ok_or(ShutOut)?;
            path[0] = *oft::one_way(OneWay::Blind, leaf_secret).expose();
            let marks = marks_by_node(records);
            for (level, sibling) in siblings_not_multicast(slot, height, &marks).zip(siblings) {
                path[sibling_place(height, level)] = *sibling.expose();
            }
            // The blinded keys that a joiner is sent have taken their step already.
            let stepped = records.iter().map(|record| RecordRef {
                marks: record.marks.without(Marks::STEP),
                ..record
            });
            keyring(&welcome.enrolment, &path)?.advance(salt, height, stepped)
        }
    }
}

fn marks_by_node(records: &Records) -> HashMap<NodeId, Marks> {
    let marks = records.iter().map(|record| (record.node, record.marks));
    marks.collect()
}

/// The levels at which the joiner's path has a sibling whose blinded key is in no wrap for it.
fn siblings_not_multicast(
    slot: Slot,
    height: u8,
    marks: &HashMap<NodeId, Marks>,
) -> impl Iterator<Item = u8> {
    (0..height).filter(move |&level| {
        let side = Side::of_index(slot.0 >> level);
        let parent = marks.get(&NodeId::above(slot, level + 1));
        parent.is_some_and(|marks| marks.is_occupied(side.other()) && !marks.has_wrap_for(side))
    })
}

/// Where an OFT path holds the blinded key of the sibling at `level`.
fn sibling_place(height: u8, level: u8) -> usize {
    usize::from(height + 1 + level)
}
