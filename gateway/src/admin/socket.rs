//! The admin API's Unix socket, which may lie deeper than a socket address can spell.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use tokio::net::{UnixListener, UnixStream};

use crate::files::folder_of;

/// `sun_path`, less its closing NUL.
const MAX_ADDRESS_BYTES: usize = 107;

/// The socket's entry in its folder, removed when dropped.
pub struct SocketFile(PathBuf);

impl SocketFile {
    /// Replaces a socket that a dead gateway left behind, and nothing else.
    pub async fn listen(path: &Path) -> io::Result<(Self, UnixListener)> {
        if let Ok(found) = path.symlink_metadata() {
            if !found.file_type().is_socket() {
                return Err(io::Error::other("something other than a socket is there"));
            }
            match connect(path).await {
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(path)?
                }
                Err(cause) => return Err(cause),
                Ok(_) => return Err(io::Error::other("another gateway is listening there")),
            }
        }
        let (address, _folder) = address(path)?;
        let listener = UnixListener::bind(address)?;
        let file = Self(path.to_owned());
        // The daemon's umask has kept others out until now.
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o600))?;
        Ok((file, listener))
    }

    /// Whether a socket could be made there.
    pub fn check(path: &Path) -> io::Result<()> {
        folder_of(path).metadata()?;
        address(path).map(drop)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub async fn connect(path: &Path) -> io::Result<UnixStream> {
    let (address, _folder) = address(path)?;
    UnixStream::connect(address).await
}

/// A path short enough for the kernel. A long one goes by way of its folder's descriptor, which
/// must stay open until the path has been used.
fn address(path: &Path) -> io::Result<(PathBuf, Option<OwnedFd>)> {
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
