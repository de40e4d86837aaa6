//! The file of the admin API's Unix socket: making it, and removing it.

use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rekey_admin::socket::{address, connect};
use rekey_text::files::folder_of;
use tokio::net::UnixListener;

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
