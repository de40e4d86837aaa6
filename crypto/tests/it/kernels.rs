//! Every kernel that this processor has, byte for byte against `aes-gcm`, `aes` and `sha2`.
//!
//! `REKEY_SEED` picks other random inputs.

use aes::Aes256;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::{Kernel, KernelError, KeyBytes, Prf, Salt, Secret, unwrap};
use sha2::{Digest, Sha256};

/// Every length to past four of the widest steps, so every mix of steps and tails, and a long one.
fn batch_lengths() -> impl Iterator<Item = usize> {
    (0..=80).chain([401])
}

fn rng() -> StdRng {
    let seed = std::env::var("REKEY_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    println!("REKEY_SEED={seed}");
    StdRng::seed_from_u64(seed)
}

fn random_bytes(rng: &mut StdRng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes[..]);
    bytes
}

/// Mostly random, with some keys of all zeros or all ones.
fn random_keys(rng: &mut StdRng, len: usize) -> Vec<KeyBytes> {
    let key = |_| match rng.random_range(0..32) {
        0 => [0; 32],
        1 => [0xff; 32],
        _ => rng.random(),
    };
    (0..len).map(key).collect()
}

fn aes_pair(key: &KeyBytes, blocks: [[u8; 16]; 2]) -> KeyBytes {
    let mut blocks = blocks.map(aes::Block::from);
    Aes256::new(key.into()).encrypt_blocks(&mut blocks);
    blocks.concat().try_into().unwrap()
}

fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    Sha256::digest(parts.concat()).into()
}

/// Checks what each kernel writes over an output that starts dirty.
#[track_caller]
fn assert_kernels_give<const N: usize>(expected: &[[u8; N]], run: impl Fn(Kernel, &mut [[u8; N]])) {
    for kernel in Kernel::available() {
        let mut out = vec![[0xa5; N]; expected.len()];
        run(kernel, &mut out);
        let wrong = out.iter().zip(expected).position(|(got, want)| got != want);
        assert_eq!(wrong, None, "{} on a batch of {}", kernel.name(), out.len());
    }
}

#[test]
fn wraps_equal_aes_gcm() {
    let rng = &mut rng();
    for len in batch_lengths() {
        let (keys, payloads) = (random_keys(rng, len), random_keys(rng, len));
        let (salt, purposes) = (Salt(rng.random()), random_bytes(rng, len));
        let seal = |i: usize| -> [u8; 48] {
            let nonce: [u8; 12] = [&salt.0[..], &[purposes[i]]].concat().try_into().unwrap();
            let sealed = Aes256Gcm::new(&keys[i].into()).encrypt(&nonce.into(), &payloads[i][..]);
            sealed.unwrap().try_into().unwrap()
        };
        let expected: Vec<_> = (0..len).map(seal).collect();
        assert_kernels_give(&expected, |kernel, out| {
            kernel.wrap(&salt, &keys, &payloads, &purposes, out)
        });
    }
}

#[test]
fn splits_equal_aes() {
    let rng = &mut rng();
    let block = |i: u128| (u128::MAX << 8 | i).to_be_bytes();
    for len in batch_lengths() {
        let secrets = random_keys(rng, len);
        let pairs = |first| -> Vec<_> {
            secrets
                .iter()
                .map(|secret| aes_pair(secret, [block(first), block(first + 1)]))
                .collect()
        };
        assert_kernels_give(&pairs(0), |kernel, keys| {
            kernel.split(&secrets, keys, &mut vec![[0; 32]; len])
        });
        assert_kernels_give(&pairs(2), |kernel, next| {
            kernel.split(&secrets, &mut vec![[0; 32]; len], next)
        });
    }
}

#[test]
fn prf_equals_aes() {
    let rng = &mut rng();
    for len in batch_lengths() {
        let seed = Secret::from_bytes(rng.random());
        let labels: Vec<u64> = (0..len).map(|_| rng.random()).collect();
        let key = |label: &u64| {
            let block = |half: u64| {
                [label.to_le_bytes(), half.to_le_bytes()]
                    .concat()
                    .try_into()
                    .unwrap()
            };
            aes_pair(seed.expose(), [block(0), block(1)])
        };
        let expected: Vec<_> = labels.iter().map(key).collect();
        assert_kernels_give(&expected, |kernel, out| {
            Prf::new(kernel, &seed).fill(&labels, out)
        });
        assert_kernels_give(&expected[..len.min(1)], |kernel, out| {
            out.fill_with(|| *Prf::new(kernel, &seed).one(labels[0]).expose());
        });
    }
}

#[test]
fn key_hashes_equal_sha2() {
    let rng = &mut rng();
    for len in batch_lengths() {
        let (domain, keys) = (rng.random(), random_keys(rng, 2 * len));
        let (singles, pairs) = (&keys[..len], keys.as_chunks::<2>().0);
        let expected: Vec<_> = singles
            .iter()
            .map(|key| sha256(&[&[domain], key]))
            .collect();
        assert_kernels_give(&expected, |kernel, out| kernel.hash32(domain, singles, out));
        let expected: Vec<_> = pairs
            .iter()
            .map(|[a, b]| sha256(&[&[domain], a, b]))
            .collect();
        assert_kernels_give(&expected, |kernel, out| kernel.hash64(domain, pairs, out));
    }
}

#[test]
fn packet_hashes_equal_sha2() {
    let rng = &mut rng();
    let pool = random_bytes(rng, 1 << 17);
    let every_batch = batch_lengths().map(|count| (count, 1448));
    let every_padding = (0..=200)
        .chain([8972, 65535])
        .flat_map(|len| [(19, len), (31, len)]);
    for (count, len) in every_batch.chain(every_padding) {
        let packet = |_| &pool[rng.random_range(0..1 << 16)..][..len];
        let packets: Vec<_> = (0..count).map(packet).collect();
        let expected: Vec<_> = packets.iter().map(|packet| sha256(&[packet])).collect();
        assert_kernels_give(&expected, |kernel, out| kernel.hash_packets(&packets, out));
    }
}

#[test]
fn wrap_opens_only_with_its_own_key_salt_purpose_and_bits() {
    let (key, payload, salt) = (Secret::random(), Secret::random(), Salt::random());
    let mut wraps = [[0; 48]];
    Kernel::detect().wrap(
        &salt,
        &[*key.expose()],
        &[*payload.expose()],
        &[7],
        &mut wraps,
    );
    let [wrap] = wraps;
    assert_eq!(unwrap(&key, &salt, 7, &wrap), Some(payload));
    assert_eq!(unwrap(&Secret::random(), &salt, 7, &wrap), None);
    assert_eq!(unwrap(&key, &Salt::random(), 7, &wrap), None);
    assert_eq!(unwrap(&key, &salt, 6, &wrap), None);
    for bit in 0..8 * wrap.len() {
        let mut altered = wrap;
        altered[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(unwrap(&key, &salt, 7, &altered), None, "bit {bit}");
    }
}

#[test]
fn kernels_are_found_by_name() {
    let available = Kernel::available();
    assert_eq!(Kernel::named("auto"), Ok(available[0]));
    assert_eq!(available.last().unwrap().name(), "portable");
    for name in ["vaes512", "vaes256", "aesni", "armv8", "portable"] {
        match Kernel::named(name) {
            Ok(kernel) => assert!(kernel.name() == name && available.contains(&kernel)),
            Err(error @ KernelError::Unsupported { .. }) => println!("not tested: {error}"),
            Err(error) => panic!("{error}"),
        }
    }
    let error = Kernel::named("neon\n").unwrap_err().to_string();
    assert!(
        error.starts_with(r#"unknown kernel "neon\n" (choose auto, "#),
        "{error}"
    );
}

/// The tests above would pass without running the ARMv8 instructions.
#[cfg(target_arch = "aarch64")]
#[test]
fn processor_with_the_armv8_instructions_uses_them() {
    use std::arch::is_aarch64_feature_detected as has;
    let present = has!("aes") && has!("sha2");
    let (kernel, expected) = (Kernel::detect(), if present { "armv8" } else { "portable" });
    assert_eq!([kernel.name(), kernel.hash_name()], [expected; 2]);
}

#[test]
#[should_panic(expected = "equally long")]
fn batch_with_too_short_an_output_is_refused() {
    Kernel::detect().hash32(0, &[[0; 32]; 2], &mut [[0; 32]]);
}

#[test]
#[should_panic(expected = "equally long")]
fn packets_of_different_lengths_are_refused() {
    Kernel::detect().hash_packets(&[&[0; 64], &[0; 65]], &mut [[0; 32]; 2]);
}
