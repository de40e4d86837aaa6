//! Removing members, beside `mls-rs`. Only built with the `mls` feature.
//!
//! MLS gets its best case: the committer's copath is full, the leavers sit side by side next to the
//! committer, and nothing is stored or sent. rekeyd's leavers are random.

use std::time::{Duration, Instant};

use mls_rs::client_builder::MlsConfig;
use mls_rs::identity::SigningIdentity;
use mls_rs::identity::basic::{BasicCredential, BasicIdentityProvider};
use mls_rs::{CipherSuite, CipherSuiteProvider, Client, CryptoProvider, Group};
use mls_rs_crypto_rustcrypto::RustCryptoProvider;
use rekey_keytree::Scheme;
use serde::Serialize;

use super::rig::{Result, Rig, processor_time};

const SUITE: CipherSuite = CipherSuite::CURVE25519_AES128;

/// The processor time and bytes of one removal. rekeyd's include its commit, parity and sending.
#[derive(Debug, Serialize)]
pub struct Removal {
    pub members: usize,
    pub removed: usize,
    pub rekeyd_ms: f64,
    pub rekeyd_bytes: u64,
    pub mls_ms: f64,
    pub mls_bytes: usize,
}

pub fn measure(heights: &[u8], budget: Duration) -> Result<Vec<Removal>> {
    let mut rows = Vec::new();
    for &height in heights {
        let (members, group, rig) = (1usize << height, mls_group(height)?, Rig::start()?);
        let mut churn = rig.fill("beside-mls", Scheme::Lkh, height)?;
        for removed in [1, (members + 50) / 100] {
            let (rekeyd_ms, rekeyd_bytes) = median(budget, || {
                let [evict, add] = churn.remove(removed);
                let (bytes, before) = (rig.engine.status().wait()?.sent.bytes, processor_time());
                rig.run(&churn.group.name, evict)?;
                let (spent, bytes) = (
                    processor_time() - before,
                    rig.engine.status().wait()?.sent.bytes - bytes,
                );
                rig.run(&churn.group.name, add)?;
                Ok((spent, bytes))
            })?;
            let (mls_ms, mls_bytes) = median(budget, || {
                let (mut group, before) = (group.clone(), processor_time());
                let commit = (1..=removed as u32)
                    .try_fold(group.commit_builder(), |commit, leaf| {
                        commit.remove_member(leaf)
                    })?
                    .build()?;
                group.apply_pending_commit()?;
                let bytes = commit.commit_message.to_bytes()?.len();
                Ok((processor_time() - before, bytes))
            })?;
            rows.push(Removal {
                members,
                removed,
                rekeyd_ms,
                rekeyd_bytes,
                mls_ms,
                mls_bytes,
            });
        }
    }
    Ok(rows)
}

/// The run whose time is the median, with that time in milliseconds.
fn median<T: Ord + Copy>(
    budget: Duration,
    mut run: impl FnMut() -> Result<(Duration, T)>,
) -> Result<(f64, T)> {
    let (started, mut runs) = (Instant::now(), Vec::new());
    while runs.len() < 5 || started.elapsed() < budget {
        runs.push(run()?);
    }
    runs.sort();
    let (spent, size) = runs[runs.len() / 2];
    Ok((spent.as_secs_f64() * 1e3, size))
}

/// The first member's view of a full group, after the last member under each node of its copath
/// has committed, which gives that node a key.
fn mls_group(height: u8) -> Result<Group<impl MlsConfig>> {
    let clients = (0..1u32 << height)
        .map(client)
        .collect::<Result<Vec<_>>>()?;
    let mut group = clients[0].create_group(Default::default(), Default::default(), None)?;
    let mut adding = group.commit_builder();
    for client in &clients[1..] {
        adding = adding.add_member(client.generate_key_package_message(
            Default::default(),
            Default::default(),
            None,
        )?)?;
    }
    let welcome = adding.build()?.welcome_messages.remove(0);
    group.apply_pending_commit()?;
    let mut commits = Vec::new();
    for level in 1..=height {
        let (mut other, _) = clients[(1 << level) - 1].join_group(None, &welcome, None)?;
        for commit in &commits {
            other.process_incoming_message(Clone::clone(commit))?;
        }
        let commit = other.commit(Vec::new())?.commit_message;
        group.process_incoming_message(commit.clone())?;
        commits.push(commit);
    }
    Ok(group)
}

fn client(number: u32) -> Result<Client<impl MlsConfig>> {
    let crypto = RustCryptoProvider::new();
    let (secret, public) = crypto
        .cipher_suite_provider(SUITE)
        .ok_or("no such cipher suite")?
        .signature_key_generate()?;
    let identity = SigningIdentity::new(
        BasicCredential::new(number.to_be_bytes().into()).into_credential(),
        public,
    );
    let builder = Client::builder()
        .identity_provider(BasicIdentityProvider)
        .crypto_provider(crypto);
    Ok(builder.signing_identity(identity, secret, SUITE).build())
}
