//! Every scheme behind one interface, to count its costs and to audit it.
//!
//! A gateway uses none of this: it serves [`Tree`](crate::Tree) and hands each joiner a whole
//! [`Keyring`](crate::Keyring). Here a [`Group`] also makes the unicast that a scheme prescribes
//! for a joiner, and a [`Member`] works out the group key from what it is sent and nothing else.

mod exposure;
mod group;
mod joining;
mod member;
mod star;

pub use group::{Group, Multicast, Sent, Welcome};
pub use member::Member;

use rekey_crypto::{KeyBytes, Salt, Secret, Wrap, unwrap};
use zeroize::Zeroizing;

use crate::executor::{Made, label};
use crate::{Executor, NodeId, ShutOut};

/// The secret that this epoch makes for `node`.
fn make(executor: &mut dyn Executor, made: Made, node: NodeId) -> Secret {
    let mut out = Zeroizing::new([[0; 32]]);
    executor.make(&[label(made as u32, node.to_u32())], &mut *out);
    Secret::from_bytes(out[0])
}

/// The purpose of a wrap by its place in a message. No record's wrap has one of these.
fn purpose_at(place: usize) -> u8 {
    0x40 | place as u8
}

/// One message: several secrets under one key.
fn wrap_message(executor: &mut dyn Executor, key: &Secret, payloads: &[KeyBytes]) -> Vec<Wrap> {
    let keys = Zeroizing::new(vec![*key.expose(); payloads.len()]);
    let purposes: Vec<u8> = (0..payloads.len()).map(purpose_at).collect();
    let mut wraps = vec![[0; 48]; payloads.len()];
    executor.wrap(&keys, payloads, &purposes, &mut wraps);
    wraps
}

/// Opens what [`wrap_message`] made.
fn open_message(key: &Secret, salt: &Salt, wraps: &[Wrap]) -> Result<Vec<Secret>, ShutOut> {
    let open = |(place, wrap)| unwrap(key, salt, purpose_at(place), wrap);
    let opened: Option<_> = wraps.iter().enumerate().map(open).collect();
    opened.ok_or(ShutOut)
}
