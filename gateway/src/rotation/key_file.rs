//! A key's file, and those that a rotation puts beside it. Each appears whole or not at all, with
//! the owner and the mode that the key's file has.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use rekey_crypto::Secret;
use rekey_text::files::folder_of;
use zeroize::Zeroizing;

use crate::failure::Failure;
use crate::pki::pem;

pub struct KeyFile(PathBuf);

impl KeyFile {
    /// A link is followed, so that it stays a link.
    pub fn at(path: &Path) -> Result<Self, Failure> {
        let found = path.canonicalize().map(Self);
        found.map_err(|cause| Failure::input(format!("cannot read {}: {cause}", path.display())))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The file's name with a further extension.
    pub fn beside(&self, extension: impl ToString) -> PathBuf {
        let mut path = self.0.clone().into_os_string();
        path.push(format!(".{}", extension.to_string()));
        path.into()
    }

    /// The new key of a rotation that broke off before it was installed.
    pub fn pending(&self) -> Result<Option<Secret>, Failure> {
        let (path, read) = (self.beside("next"), |path| {
            pem::seed(path).map_err(Failure::Input)
        });
        let pending = path.exists().then(|| read(&path)).transpose()?;
        let present = read(&self.0)?;
        Ok(pending.filter(|pending| *pending != present))
    }

    /// A new key, which is [`Self::pending`] until it is installed.
    pub fn draw_next(&self) -> Result<Secret, Failure> {
        let key = Secret::random();
        self.write(&self.beside("next"), &key)?;
        Ok(key)
    }

    /// Keeps the present key under a name of its own, and returns that.
    pub fn keep_as(&self, extension: impl ToString) -> Result<PathBuf, Failure> {
        let path = self.beside(extension);
        self.write(&path, &pem::seed(&self.0).map_err(Failure::Input)?)?;
        Ok(path)
    }

    pub fn install(&self, key: &Secret) -> Result<(), Failure> {
        self.write(&self.0, key)?;
        let _ = fs::remove_file(self.beside("next"));
        Ok(())
    }

    fn write(&self, path: &Path, key: &Secret) -> Result<(), Failure> {
        // A fixed name, so that crashes leave one draft at most.
        let draft = self.beside("part");
        let write = || -> io::Result<()> {
            let like = self.0.metadata()?;
            let _ = fs::remove_file(&draft);
            let mut options = File::options();
            let mut file = options
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&draft)?;
            fchown(&file, Some(like.uid()), Some(like.gid()))?;
            file.set_permissions(like.permissions())?;
            file.write_all(Zeroizing::new(hex::encode(key.expose())).as_bytes())?;
            file.write_all(b"\n")?;
            file.sync_all()?;
            fs::rename(&draft, path)?;
            File::open(folder_of(path))?.sync_all()
        };
        write().map_err(|cause| {
            let _ = fs::remove_file(&draft);
            Failure::failed(format!("cannot write {}: {cause}", path.display()))
        })
    }
}
