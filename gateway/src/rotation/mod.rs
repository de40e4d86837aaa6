//! `rekeyd rotate-key`: replaces the master key or the signing key, and finds the key of a backup
//! that was made before.

mod key_file;

use std::fs::File;
use std::path::Path;

use rekey_crypto::Secret;
use rekey_store::backup::{Archive, BackupError};
use rekey_store::{Embedded, MasterKey, OpenError};
use rekey_wire::Signer;

use self::key_file::KeyFile;
use crate::config::{Config, is_credential};
use crate::daemon::Setup;
use crate::failure::Failure;
use crate::pki::pem;

/// Where a new key comes from, and where it goes.
enum Change {
    /// It is drawn at random, for this file.
    Drawn(KeyFile),
    /// The operator gives it. There is no file if the key in use is a systemd credential.
    Given(Secret, Option<KeyFile>),
}

/// Returns what the operator is to be told.
pub fn rotate_master_key(config: &Path, new_key: Option<&Path>) -> Result<String, Failure> {
    let (_lock, setup) = (lock(config)?, Setup::load(config)?);
    let (config, old) = (&setup.config, &setup.master_key);
    let change = Change::of(&config.master_key, new_key)?;
    let secret = change.key(&setup)?;
    let new = MasterKey::from(secret.clone());
    let is_another = new.check() != old.check();
    let mut kept = None;
    let mut keep_old = || {
        let file = change.file().filter(|_| is_another);
        kept = file.map(|file| file.keep_as(old.id())).transpose()?;
        Ok::<_, Failure>(())
    };
    if let Some(cluster) = &config.cluster {
        rekey_cluster::rotate_master_key(&setup.cluster_params(cluster)?, &new)
            .map_err(|error| setup.explain(error))?;
        keep_old()?;
        change.install(&secret)?;
    } else {
        let copy = match Embedded::open(&config.state, old) {
            Ok(store) if is_another => Some(store.reencrypt(&new).map_err(Failure::failed)?),
            Ok(_) => None,
            // An earlier run has done the store's part.
            Err(OpenError::WrongKey(..)) if Embedded::open(&config.state, &new).is_ok() => None,
            Err(cause) => return Err(Failure::failed(cause)),
        };
        keep_old()?;
        change.install(&secret)?;
        if let Some(copy) = copy {
            copy.finish().map_err(Failure::failed)?;
        }
    }

    let mut told = format!("The master key is now {}.\n", new.id());
    told += &change.what_to_do(config, "master");
    if is_another {
        told += &format!("Earlier backups need the old key, {}", old.id());
        told += &kept.map_or(String::new(), |path| {
            format!(", which is now in {}", path.display())
        });
        told += ". Keep it off this machine for as long as you keep them, and make a new backup.\n";
    }
    Ok(told)
}

/// Returns what the operator is to be told.
pub fn rotate_signing_key(config: &Path, new_key: Option<&Path>) -> Result<String, Failure> {
    let (_lock, setup) = (lock(config)?, Setup::load(config)?);
    let config = &setup.config;
    let change = Change::of(&config.signing_key, new_key)?;
    let secret = change.key(&setup)?;
    let public_key = Signer::from_seed(&secret).public_key();
    if let Some(cluster) = &config.cluster {
        rekey_cluster::rotate_signing_key(&setup.cluster_params(cluster)?, public_key)
            .map_err(|error| setup.explain(error))?;
    }
    change.install(&secret)?;
    Ok(format!(
        "The signing key's public half is now {}.\n{}The gateway signs with it from its next start, and members then enrol again by themselves.\n",
        hex::encode(public_key.0),
        change.what_to_do(config, "signing"),
    ))
}

/// With the key that is named, or else the master key, or else one that a rotation kept.
pub fn open_backup(config: &Config, file: &Path, key: Option<&Path>) -> Result<Archive, Failure> {
    let open_with = |key: &Path| -> Result<Archive, Failure> {
        let key = MasterKey::read(key).map_err(Failure::input)?;
        Ok(Archive::open(file, &key)?)
    };
    if let Some(key) = key {
        return open_with(key);
    }
    match Archive::open(file, &config.read_master_key()?) {
        Err(error @ BackupError::WrongKey(_, mismatch)) => {
            let kept = KeyFile::at(&config.master_key)?.beside(mismatch.needed);
            match kept.exists() {
                true => open_with(&kept),
                false => Err(Failure::input(format!(
                    "{error}; name its file with --backup-key"
                ))),
            }
        }
        opened => Ok(opened?),
    }
}

/// Keeps a second rotation away from the same files.
fn lock(config: &Path) -> Result<Option<File>, Failure> {
    // If it cannot be opened, reading it will say why.
    let file = config.is_file().then(|| File::open(config).ok()).flatten();
    match file.as_ref().map(File::try_lock) {
        Some(Err(std::fs::TryLockError::WouldBlock)) => Err(Failure::failed(format!(
            "another `rekeyd rotate-key` is running with {}",
            config.display()
        ))),
        _ => Ok(file),
    }
}

impl Change {
    fn of(in_use: &Path, given: Option<&Path>) -> Result<Self, Failure> {
        let file = (!is_credential(in_use)).then(|| KeyFile::at(in_use));
        match (given, file.transpose()?) {
            (Some(given), file) => Ok(Self::Given(pem::seed(given).map_err(Failure::Input)?, file)),
            (None, Some(file)) => Ok(Self::Drawn(file)),
            (None, None) => Err(Failure::input(
                "the key is a systemd credential, which this command cannot replace: make a key with `openssl rand -hex 32`, and name its file with --new-key",
            )),
        }
    }

    /// A cluster takes a key up before its file does, so there it must first be kept elsewhere.
    fn key(&self, setup: &Setup) -> Result<Secret, Failure> {
        let (file, cluster) = match (self, &setup.config.cluster) {
            (Self::Given(key, _), _) => return Ok(key.clone()),
            (Self::Drawn(_), None) => return Ok(Secret::random()),
            (Self::Drawn(file), Some(cluster)) => (file, cluster),
        };
        if let Some(key) = file.pending()? {
            return Ok(key);
        }
        // A key left by a refused rotation could be stolen with the present one, and then come
        // into use at the rotation that answers the theft.
        rekey_cluster::check_rotation(&setup.cluster_params(cluster)?)
            .map_err(|error| setup.explain(error))?;
        file.draw_next()
    }

    fn file(&self) -> Option<&KeyFile> {
        match self {
            Self::Drawn(file) => Some(file),
            Self::Given(_, file) => file.as_ref(),
        }
    }

    fn install(&self, key: &Secret) -> Result<(), Failure> {
        self.file().map_or(Ok(()), |file| file.install(key))
    }

    fn what_to_do(&self, config: &Config, which: &str) -> String {
        let mut told = match self.file() {
            Some(file) => format!("It is in {}; keep a copy.\n", file.path().display()),
            None => "Make it the service's credential before the next start.\n".to_owned(),
        };
        if config.cluster.is_some() {
            told += &format!(
                "Each gateway that lacks it needs `rekeyd rotate-key {which} --new-key COPY` before it starts.\n"
            );
        }
        told
    }
}
