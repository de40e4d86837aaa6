//! Secrets that systemd passes as credentials, in place of their files.

use std::path::{Path, PathBuf};

use super::reader::{Key, Reader, string};

const FOLDER: &str = "CREDENTIALS_DIRECTORY";

/// Reads the setting that names a credential. Gives the credential's file, if the service has it.
pub fn credential(reader: &mut Reader<'_>, key: Key, default: &str) -> Option<PathBuf> {
    let name = reader.get(key, default.to_owned(), |value| match string(value)? {
        name if name.contains('/') => Err("a credential's name has no '/'".to_owned()),
        name => Ok(name),
    });
    let path = Path::new(&std::env::var_os(FOLDER)?).join(name);
    path.exists().then_some(path)
}

pub fn is_credential(path: &Path) -> bool {
    std::env::var_os(FOLDER).is_some_and(|folder| !folder.is_empty() && path.starts_with(folder))
}
