//! Times `aes-gcm` and `sha2` with nothing else in the build. `rekey-bench compare --only kernels`
//! should give them the same times.

use std::hint::black_box;
use std::time::{Duration, Instant};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use sha2::{Digest, Sha256};

const BUDGET: Duration = Duration::from_millis(500);

fn main() {
    // A key, a payload and a nonce.
    let wrap = best_ns::<76, 48>(256, |input, wrap| {
        let (text, tag) = wrap.split_at_mut(32);
        text.copy_from_slice(&input[32..64]);
        let cipher = Aes256Gcm::new_from_slice(&input[..32]).expect("32 bytes");
        let nonce = input[64..].try_into().expect("12 bytes");
        let sealed = cipher.encrypt_inout_detached(nonce, &[], text.into());
        tag.copy_from_slice(&sealed.expect("32 bytes are within GCM's limit"));
    });
    println!("aes-gcm, ns per wrap: {wrap:.1}");
    println!("sha2, ns per packet: {:.1}", hash_ns::<1448>(64));
    println!("sha2, ns per key: {:.1}", hash_ns::<33>(256));
    println!("sha2, ns per pair of keys: {:.1}", hash_ns::<65>(256));
}

fn hash_ns<const BYTES: usize>(count: usize) -> f64 {
    best_ns::<BYTES, 32>(count, |message, digest| {
        *digest = Sha256::digest(message).into();
    })
}

/// The time for each of `count` inputs, in the best of many runs.
fn best_ns<const IN: usize, const OUT: usize>(
    count: usize,
    job: impl Fn(&[u8; IN], &mut [u8; OUT]),
) -> f64 {
    let inputs: Vec<_> = (0..count).map(|number| [number as u8; IN]).collect();
    let (mut outputs, mut best) = (vec![[0; OUT]; count], Duration::MAX);
    let start = Instant::now();
    while start.elapsed() < BUDGET {
        let run = Instant::now();
        for (input, output) in black_box(&inputs).iter().zip(black_box(&mut outputs)) {
            job(input, output);
        }
        best = best.min(run.elapsed());
    }
    best.as_nanos() as f64 / count as f64
}
