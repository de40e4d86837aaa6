//! The admin API's Unix socket, which may lie deeper than a socket address can spell.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rekey_text::files::{folder_of, read_config};
use rustix::fs::{Mode, OFlags};
use tokio::net::UnixStream;
use toml::de::DeTable;

/// The socket's name beside the config, unless `admin.socket` gives another.
pub const DEFAULT_NAME: &str = "admin.sock";
/// `sun_path`, less its closing NUL.
const MAX_ADDRESS_BYTES: usize = 107;

/// The one setting that a client needs. Errors elsewhere in the file do not get in its way, so a
/// gateway that has refused a reload can still be reached.
pub(crate) fn named_in(config: &Path) -> Result<PathBuf, String> {
    let text = read_config(config)?;
    let document = DeTable::parse_recoverable(&text).0.into_inner();
    let named = document
        .get("admin")
        .and_then(|admin| admin.get_ref().get("socket")?.get_ref().as_str());
    let name = named
        .filter(|name| !name.is_empty())
        .unwrap_or(DEFAULT_NAME);
    Ok(config.parent().unwrap_or(Path::new("")).join(name))
}

pub async fn connect(path: &Path) -> io::Result<UnixStream> {
    let (address, _folder) = address(path)?;
    UnixStream::connect(address).await
}

/// A path short enough for the kernel. A long one goes by way of its folder's descriptor, which
/// must stay open until the path has been used.
pub fn address(path: &Path) -> io::Result<(PathBuf, Option<OwnedFd>)> {
    if path.as_os_str().len() <= MAX_ADDRESS_BYTES {
        return Ok((path.to_owned(), None));
    }
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = rustix::fs::open(folder_of(path), flags, Mode::empty())?;
    let through = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
    let short = through.join(path.file_name().unwrap_or_default());
    if short.as_os_str().len() > MAX_ADDRESS_BYTES || !through.exists() {
        let cause = format!(
            "the path is too long for a Unix socket ({MAX_ADDRESS_BYTES} bytes); set admin.socket to a shorter one"
        );
        return Err(io::Error::other(cause));
    }
    Ok((short, Some(folder)))
}
