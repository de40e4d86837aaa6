//! Times each wrap and hash path beside the libraries that do the same job.
//!
//! The contenders in a table take turns at short runs on the same inputs, and each keeps its best
//! run, so the ratios hold on a busy machine. All must give the same bytes.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::mem::ManuallyDrop;
use std::time::{Duration, Instant};

use aes::Aes256;
use aes::cipher::consts::U12;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::{Kernel, KeyBytes, Salt, Wrap};
use serde::Serialize;
use sha2::{Digest, Sha256};

/// The size of a data packet at an MTU of 1,500 bytes.
pub const PACKET_BYTES: usize = 1448;
/// Inputs in one run. They stay in cache, as the chunks of an epoch do.
const KEYS_PER_RUN: usize = 256;
const PACKETS_PER_RUN: usize = 64;
/// Runs in one turn. The first warms the caches and wakes the vector units.
const RUNS_PER_TURN: usize = 4;

/// Nanoseconds per input on one core, by the name of a path or library.
pub type Timings = BTreeMap<&'static str, f64>;

/// What [`measure`] found. Paths that the processor lacks are left out.
#[derive(Clone, Debug, Serialize)]
pub struct KernelTables {
    /// AES-256-GCM of 32 bytes under a fresh key: `vaes512`, `vaes256`, `aesni`, `aes-gcm`, `aws-lc-rs`.
    pub wrap_ns: Timings,
    /// SHA-256 of a packet of [`PACKET_BYTES`]: `avx512`, `sha-ni`, `sha2`.
    pub hash_packet_ns: Timings,
    /// SHA-256 of a domain byte and one key, by the same names.
    pub hash32_ns: Timings,
    /// SHA-256 of a domain byte and two keys, by the same names.
    pub hash64_ns: Timings,
}

/// Measures every table, in about `budget` altogether.
///
/// # Panics
/// If two contenders give different bytes.
pub fn measure(budget: Duration) -> KernelTables {
    let share = budget / 4;
    KernelTables {
        wrap_ns: race(wraps(KEYS_PER_RUN), share),
        hash_packet_ns: race(packet_hashes(PACKETS_PER_RUN), share),
        hash32_ns: race(key_hashes(KEYS_PER_RUN), share),
        hash64_ns: race(pair_hashes(KEYS_PER_RUN), share),
    }
}

/// One way to do a job, with its inputs. It writes `N` bytes for each input.
pub struct Contender<const N: usize> {
    /// The path or library.
    pub name: &'static str,
    job: Box<Job<N>>,
    out: Vec<[u8; N]>,
}

type Job<const N: usize> = dyn Fn(&mut [[u8; N]]);

impl<const N: usize> Contender<N> {
    fn new(name: &'static str, count: usize, job: impl Fn(&mut [[u8; N]]) + 'static) -> Self {
        Self {
            name,
            job: Box::new(job),
            out: vec![[0; N]; count],
        }
    }

    /// Does the whole batch once.
    pub fn run(&mut self) {
        (self.job)(black_box(&mut self.out));
    }
}

/// Every way to make `count` wraps.
pub fn wraps(count: usize) -> Vec<Contender<48>> {
    let mut all = vec![
        WrapInputs::new(count).contender("aes-gcm", WrapInputs::by_aes_gcm),
        WrapInputs::new(count).contender("aws-lc-rs", WrapInputs::by_aws_lc),
    ];
    all.extend(simd_kernels(Kernel::name).map(|(name, kernel)| {
        WrapInputs::new(count).contender(name, move |inputs, out| inputs.by_kernel(kernel, out))
    }));
    all
}

/// Every way to hash `count` packets.
pub fn packet_hashes(count: usize) -> Vec<Contender<32>> {
    const BATCH: usize = 64;
    hashes::<PACKET_BYTES, PACKET_BYTES>(count, &[], |kernel, packets, out| {
        for (packets, out) in packets.chunks(BATCH).zip(out.chunks_mut(BATCH)) {
            let slices: [&[u8]; BATCH] =
                std::array::from_fn(|i| packets.get(i).map_or(&[][..], |packet| packet));
            kernel.hash_packets(&slices[..packets.len()], out);
        }
    })
}

/// Every way to hash `count` keys.
pub fn key_hashes(count: usize) -> Vec<Contender<32>> {
    hashes::<32, 33>(count, &[1], |kernel, keys, out| kernel.hash32(1, keys, out))
}

/// Every way to hash `count` pairs of keys.
pub fn pair_hashes(count: usize) -> Vec<Contender<32>> {
    hashes::<64, 65>(count, &[2], |kernel, pairs, out| {
        kernel.hash64(2, pairs.as_flattened().as_chunks().0.as_chunks().0, out);
    })
}

/// `sha2` is handed each message whole, with `prefix` already in place and a length that is known
/// when it is compiled, and does not wipe its state. That is its fastest use.
fn hashes<const BYTES: usize, const MESSAGE_BYTES: usize>(
    count: usize,
    prefix: &[u8],
    hash: impl Fn(Kernel, &[[u8; BYTES]], &mut [[u8; 32]]) + Copy + 'static,
) -> Vec<Contender<32>> {
    let inputs = random::<BYTES>(0, count);
    let messages: Vec<[u8; MESSAGE_BYTES]> = inputs
        .iter()
        .map(|input| {
            [prefix, input]
                .concat()
                .try_into()
                .expect("the lengths add up")
        })
        .collect();
    let mut all = vec![Contender::new("sha2", count, move |out| {
        for (message, digest) in messages.iter().zip(out) {
            let mut hasher = ManuallyDrop::new(Sha256::new());
            hasher.update(message);
            hasher.finalize_into_reset(digest.into());
        }
    })];
    all.extend(simd_kernels(Kernel::hash_name).map(|(name, kernel)| {
        let inputs = inputs.clone();
        Contender::new(name, count, move |out| hash(kernel, &inputs, out))
    }));
    all
}

/// One kernel for each name. The portable path is left out: it is the library.
fn simd_kernels(name: fn(Kernel) -> &'static str) -> impl Iterator<Item = (&'static str, Kernel)> {
    let mut kernels: BTreeMap<_, _> = Kernel::available()
        .into_iter()
        .map(|kernel| (name(kernel), kernel))
        .collect();
    kernels.remove("portable");
    kernels.into_iter()
}

fn race<const N: usize>(mut contenders: Vec<Contender<N>>, budget: Duration) -> Timings {
    let mut timings = Timings::new();
    let start = Instant::now();
    while timings.is_empty() || start.elapsed() < budget {
        for contender in &mut contenders {
            let best = timings.entry(contender.name).or_insert(f64::INFINITY);
            for _ in 0..RUNS_PER_TURN {
                let run = Instant::now();
                contender.run();
                *best = best.min(run.elapsed().as_nanos() as f64 / contender.out.len() as f64);
            }
        }
    }
    for pair in contenders.windows(2) {
        assert!(
            pair[0].out == pair[1].out,
            "{} and {} give different bytes",
            pair[0].name,
            pair[1].name
        );
    }
    timings
}

struct WrapInputs {
    salt: Salt,
    keys: Vec<KeyBytes>,
    payloads: Vec<KeyBytes>,
    purposes: Vec<u8>,
    /// The salt and each purpose, put together beforehand for the libraries.
    nonces: Vec<[u8; 12]>,
}

impl WrapInputs {
    fn new(count: usize) -> Self {
        let (salt, purposes) = (
            Salt(random(0, 1)[0]),
            random::<1>(3, count).into_flattened(),
        );
        let nonce = |&purpose| std::array::from_fn(|at| *salt.0.get(at).unwrap_or(&purpose));
        Self {
            keys: random(1, count),
            payloads: random(2, count),
            nonces: purposes.iter().map(nonce).collect(),
            salt,
            purposes,
        }
    }

    fn contender(
        self,
        name: &'static str,
        wrap: impl Fn(&Self, &mut [Wrap]) + 'static,
    ) -> Contender<48> {
        Contender::new(name, self.keys.len(), move |out| wrap(&self, out))
    }

    fn by_kernel(&self, kernel: Kernel, out: &mut [Wrap]) {
        kernel.wrap(&self.salt, &self.keys, &self.payloads, &self.purposes, out);
    }

    fn by_aes_gcm(&self, out: &mut [Wrap]) {
        self.seal_each(out, |key, nonce, text, tag| {
            // This workspace has the library wipe its schedule on drop, which it is spared here.
            // Lending it the schedule also saves a copy.
            let aes = ManuallyDrop::new(Aes256::new(key.into()));
            let cipher = ManuallyDrop::new(AesGcm::<_, U12>::from(&*aes));
            let sealed = cipher.encrypt_inout_detached(&nonce.into(), &[], text.into());
            tag.copy_from_slice(&sealed.expect("32 bytes are within GCM's limit"));
        });
    }

    fn by_aws_lc(&self, out: &mut [Wrap]) {
        self.seal_each(out, |key, nonce, text, tag| {
            let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("a 32-byte key"));
            let sealed = key.seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::empty(),
                text,
            );
            tag.copy_from_slice(sealed.expect("32 bytes are within GCM's limit").as_ref());
        });
    }

    /// Calls `seal` with each key and nonce, the payload in place, and the place for the tag.
    fn seal_each(
        &self,
        out: &mut [Wrap],
        seal: impl Fn(&KeyBytes, [u8; 12], &mut [u8], &mut [u8]),
    ) {
        let inputs = self.keys.iter().zip(&self.payloads).zip(&self.nonces);
        for (((key, payload), &nonce), wrap) in inputs.zip(out) {
            let (text, tag) = wrap.split_at_mut(payload.len());
            text.copy_from_slice(payload);
            seal(key, nonce, text, tag);
        }
    }
}

fn random<const N: usize>(seed: u64, count: usize) -> Vec<[u8; N]> {
    let mut items = vec![[0; N]; count];
    StdRng::seed_from_u64(seed).fill(items.as_flattened_mut());
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_available_path_is_timed_beside_its_libraries() {
        let tables = measure(Duration::ZERO);
        let assert_names =
            |table: &Timings, libraries: &[&'static str], name: fn(Kernel) -> &'static str| {
                let paths = Kernel::available()
                    .into_iter()
                    .map(name)
                    .filter(|&name| name != "portable");
                for name in libraries.iter().copied().chain(paths) {
                    assert!(table[name].is_finite(), "{name}");
                }
            };
        assert_names(&tables.wrap_ns, &["aes-gcm", "aws-lc-rs"], Kernel::name);
        for table in [&tables.hash_packet_ns, &tables.hash32_ns, &tables.hash64_ns] {
            assert_names(table, &["sha2"], Kernel::hash_name);
        }
    }

    #[test]
    #[should_panic(expected = "idle and busy give different bytes")]
    fn contender_that_skips_the_work_is_caught() {
        let idle = Contender::new("idle", 1, |_| {});
        race(
            vec![idle, Contender::new("busy", 1, |out| out.fill([1]))],
            Duration::ZERO,
        );
    }
}
