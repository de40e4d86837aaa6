//! Key derivation, which members in other languages must match, and the care taken of secrets.

use rekey_crypto::{GroupKey, Kernel, Prf, Salt, Secret};

fn root() -> Secret {
    Secret::from_bytes([1; 32])
}

fn group_key() -> GroupKey {
    GroupKey::derive(&root(), 2, 3, &Salt([4; 11]))
}

/// The expected values come from HKDF written over Python's `hmac`.
#[test]
fn derived_keys_match_the_documented_construction() {
    let mut exported = [0; 40];
    group_key().export(b"video", &mut exported).unwrap();
    assert_eq!(
        hex::encode(exported),
        "09e2f82ece6446fd90f6fdda7e673331dcf42fbbee3dc6d30db30c1eaecef5dcaf334f7e4681ad67"
    );
    assert_eq!(
        group_key().fingerprint().to_string(),
        "0b3aee284496b64df57bca6ccc0d5c6d"
    );
    assert_eq!(
        hex::encode(group_key().subkey("pipe", b"context").expose()),
        "f36711075f7f49f533128adaeefe3afd1652f78ee6184404ca542dc6d2b3df13"
    );
    assert_eq!(
        hex::encode(root().derive("pipe", b"context").expose()),
        "9edc29af223a9faf9e78a1980b3b4fd6f03375fdecde142a7d0c45db97e8941c"
    );
}

#[test]
fn purpose_and_context_do_not_run_together() {
    assert_ne!(root().derive("ab", b"c"), root().derive("a", b"bc"));
}

#[test]
fn export_states_its_limit() {
    assert_eq!(group_key().export(b"", &mut [0; 8160]), Ok(()));
    for bytes in [8161, 70_000] {
        let error = group_key().export(b"", &mut vec![0; bytes]).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("cannot export {bytes} bytes under one label: the limit is 8160")
        );
    }
}

#[test]
fn debug_output_holds_no_key() {
    let prf = Prf::new(Kernel::named("portable").unwrap(), &root());
    assert_eq!(
        format!("{:?} {:?} {prf:?}", root(), group_key()),
        "Secret(..) GroupKey(Secret(..)) Prf(portable)"
    );
}
