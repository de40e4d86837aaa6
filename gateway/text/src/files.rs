//! Reading files of bounded size.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::text::decode;

const MAX_CONFIG_BYTES: u64 = 1 << 20;

/// Reads a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    if size > limit {
        return Err(too_large(limit));
    }
    // Sized at once, so that growing leaves no copy of a key in freed memory.
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size as usize + 64)?;
    read_into(bytes, file, limit)
}

pub fn read_into(mut bytes: Vec<u8>, source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(too_large(limit));
    }
    Ok(bytes)
}

fn too_large(limit: u64) -> io::Error {
    io::Error::other(format!(
        "it is larger than the limit of {} MiB",
        limit >> 20
    ))
}

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// The text of a gateway's config, or a message for its user.
pub fn read_config(file: &Path) -> Result<String, String> {
    let name = file.display();
    let bytes = read(file, MAX_CONFIG_BYTES).map_err(|cause| {
        let advice = match cause.kind() {
            io::ErrorKind::NotFound => {
                "; name it with --config, or make one with `rekeyd init DIR`"
            }
            io::ErrorKind::IsADirectory => "; name the rekeyd.toml in it",
            _ => "",
        };
        format!("cannot read the config {name}: {cause}{advice}")
    })?;
    decode(&bytes).map_err(|error| format!("{name}:{}: {}", error.line, error.cause))
}
