//! Times a real member's `seal_into` and `open_into` beside the AES-256-GCM of `aws-lc-rs` alone.
//!
//! Both take turns at short runs, and each keeps its best. The peer has the same associated data,
//! works in place or from one buffer to another, whichever is faster, and does nothing else.

use std::fs::File;
use std::hint::black_box;
use std::time::{Duration, Instant};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rekey_member::{Credential, OVERHEAD_BYTES, Options, blocking::Member};
use rekey_testbed::Gateway;
use serde::Serialize;

use super::rig::Result;

const PAYLOAD_BYTES: [usize; 3] = [64, 1316, 8900];
const TAG_BYTES: usize = 16;
/// The datagrams of one run. They stay in cache.
const PER_RUN: usize = 16;

/// Nanoseconds per datagram of one size, on one core.
#[derive(Debug, Serialize)]
pub struct Row {
    pub payload_bytes: usize,
    pub seal_ns: f64,
    pub open_ns: f64,
    pub aws_lc_seal_ns: f64,
    pub aws_lc_open_ns: f64,
}

/// Takes about `budget` altogether. It starts the `rekeyd` that is beside this program.
pub fn measure(budget: Duration) -> Result<Vec<Row>> {
    let gateway = Gateway::start();
    gateway.ctl("group create bench --open");
    let credential = Credential::read(File::open(gateway.credential("alice"))?)?;
    let member = Member::connect(&credential, "bench", &Options::default())?;
    let share = budget / PAYLOAD_BYTES.len() as u32;
    Ok(PAYLOAD_BYTES
        .map(|bytes| race(&member, bytes, share))
        .into())
}

fn race(member: &Member, payload_bytes: usize, budget: Duration) -> Row {
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &[7; 32]).expect("32 bytes"));
    let nonce = || Nonce::assume_unique_for_key([0; 12]);
    let header = [1; OVERHEAD_BYTES - TAG_BYTES];
    let (payload, mut opened) = (vec![0x47; payload_bytes], vec![0; payload_bytes]);
    let mut datagrams = vec![vec![0; payload_bytes + OVERHEAD_BYTES]; PER_RUN];
    let mut best = [f64::INFINITY; 6];
    let start = Instant::now();
    while best[0].is_infinite() || start.elapsed() < budget {
        let mut time = |job: usize, each: &mut dyn FnMut(&mut [u8]) -> bool| {
            let start = Instant::now();
            let all_right = datagrams
                .iter_mut()
                .all(|datagram| each(black_box(datagram)));
            best[job] = best[job].min(start.elapsed().as_nanos() as f64 / PER_RUN as f64);
            assert!(all_right, "what was sealed must open");
        };
        time(0, &mut |datagram| {
            member.seal_into(&payload, datagram).is_ok()
        });
        time(1, &mut |datagram| {
            member.open_into(datagram, &mut opened).is_ok()
        });
        time(2, &mut |datagram| {
            let (body, tag) = datagram[header.len()..].split_at_mut(payload_bytes);
            key.seal_out_of_place_scatter(nonce(), Aad::from(&header), &payload, body, &[], tag)
                .is_ok()
        });
        time(3, &mut |datagram| {
            let (body, tag) = datagram[header.len()..].split_at(payload_bytes);
            key.open_separate_gather(nonce(), Aad::from(&header), body, tag, &mut opened)
                .is_ok()
        });
        time(4, &mut |datagram| {
            let (body, room) = datagram[header.len()..].split_at_mut(payload_bytes);
            let tag = key.seal_in_place_separate_tag(nonce(), Aad::from(&header), body);
            tag.map(|tag| room.copy_from_slice(tag.as_ref())).is_ok()
        });
        time(5, &mut |datagram| {
            key.open_in_place(nonce(), Aad::from(&header), &mut datagram[header.len()..])
                .is_ok()
        });
    }
    Row {
        payload_bytes,
        seal_ns: best[0],
        open_ns: best[1],
        aws_lc_seal_ns: best[2].min(best[4]),
        aws_lc_open_ns: best[3].min(best[5]),
    }
}
