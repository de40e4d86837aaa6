//! The key that everything at rest is encrypted under, and the file that holds it.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rekey_crypto::Secret;
use zeroize::Zeroizing;

/// Enough for a key with any sane white space; a path such as `/dev/zero` is not read for ever.
const MAX_FILE_BYTES: usize = 1024;

/// A 256-bit key. Its file holds 64 hexadecimal digits.
#[derive(Clone, Debug)]
pub struct MasterKey(Secret);

/// Tells whether two master keys are the same, and nothing else about them.
pub type KeyCheck = [u8; 32];

/// What operators know a master key by: the start of its check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId([u8; 8]);

/// Something is under one master key, and another was tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("key {needed}, and this is key {given}")]
pub struct KeyMismatch {
    pub needed: KeyId,
    pub given: KeyId,
}

/// Why a master key's file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MasterKeyError {
    #[error("cannot read the master key {path:?}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write the master key {path:?}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{0:?} is not a master key: it must hold 64 hexadecimal digits and nothing else")]
    Malformed(PathBuf),
}

impl MasterKey {
    pub fn random() -> Self {
        Self(Secret::random())
    }

    /// Reads a key's file. A systemd credential is such a file.
    pub fn read(path: &Path) -> Result<Self, MasterKeyError> {
        let mut text = Zeroizing::new(Vec::with_capacity(2 * MAX_FILE_BYTES));
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64).read_to_end(&mut text))
            .map_err(|cause| MasterKeyError::Read {
                path: path.into(),
                cause,
            })?;
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(digits(&mut text), &mut *bytes)
            .map_err(|_| MasterKeyError::Malformed(path.into()))?;
        Ok(Self(Secret::from_bytes(*bytes)))
    }

    /// Writes the key to a new file that only its owner can read. It never replaces a file.
    pub fn write_new(&self, path: &Path) -> Result<(), MasterKeyError> {
        let mut text = Zeroizing::new([b'\n'; 65]);
        hex::encode_to_slice(self.0.expose(), &mut text[..64]).expect("two digits for each byte");
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        file.and_then(|mut file| file.write_all(&*text).and_then(|()| file.sync_all()))
            .map_err(|cause| MasterKeyError::Write {
                path: path.into(),
                cause,
            })
    }

    pub fn check(&self) -> KeyCheck {
        *self.derive("master key check", &[]).expose()
    }

    pub fn id(&self) -> KeyId {
        KeyId::of(&self.check())
    }

    /// Fails unless this is the key that has this check.
    pub fn must_have(&self, check: &KeyCheck) -> Result<(), KeyMismatch> {
        let (needed, given) = (KeyId::of(check), self.id());
        (*check == self.check())
            .then_some(())
            .ok_or(KeyMismatch { needed, given })
    }

    pub fn derive(&self, purpose: &str, context: &[u8]) -> Secret {
        self.0.derive(purpose, context)
    }
}

/// What is left without the marks, the wide characters and the white space of an editor. It works in
/// place, so that no copy of the key is left behind.
fn digits(text: &mut Vec<u8>) -> &[u8] {
    const MARKS: [&[u8]; 5] = [
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"\xfe\xff",
        b"\xc2\xa0",
        b"\x1a",
    ];
    text.retain(|&byte| byte != 0);
    let mut digits = text.trim_ascii();
    while let Some(rest) = MARKS
        .iter()
        .find_map(|&mark| digits.strip_prefix(mark).or(digits.strip_suffix(mark)))
    {
        digits = rest.trim_ascii();
    }
    digits
}

impl From<Secret> for MasterKey {
    fn from(secret: Secret) -> Self {
        Self(secret)
    }
}

impl KeyId {
    fn of(check: &KeyCheck) -> Self {
        Self(std::array::from_fn(|at| check[at]))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
