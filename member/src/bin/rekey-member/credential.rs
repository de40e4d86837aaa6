//! The program's credential: `accept` and `renew`, and the file that a running member follows.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use rekey_member::{Credential, CredentialFile, Error, Invitation, Member, Options};
use tempfile::NamedTempFile;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::cli::{Accept, CredentialPaths, Membership, Renew};
use crate::failure::Failure;

/// A member that has all that it needs to ask a gateway.
pub struct Prepared {
    file: CredentialFile,
    group: String,
    options: Options,
    /// Caught from the start, so that a reload during enrolment does not end the process.
    hang_up: Signal,
}

impl Prepared {
    pub fn new(membership: &Membership) -> Result<Self, Failure> {
        Ok(Self {
            hang_up: signal(SignalKind::hangup()).map_err(Failure::failed)?,
            file: open(&membership.paths)?,
            group: membership.group.to_string(),
            options: membership.network.options()?,
        })
    }

    /// From here on renewals are saved, and the file is read again when it changes and on SIGHUP.
    pub async fn connect(mut self) -> Result<Member, Error> {
        let member = Member::connect(self.file.credential(), &self.group, &self.options).await?;
        member.follow_file(self.file);
        let reloading = member.clone();
        tokio::spawn(async move {
            while self.hang_up.recv().await.is_some() {
                reloading.reload_file();
            }
        });
        Ok(member)
    }
}

pub async fn leave(membership: Membership) -> Result<(), Failure> {
    let (file, group) = (open(&membership.paths)?, membership.group.as_str());
    rekey_member::leave(file.credential(), group, &membership.network.options()?).await?;
    tracing::info!("left group {group}");
    Ok(())
}

pub async fn accept(arguments: Accept) -> Result<(), Failure> {
    let (path, out) = (&arguments.invitation, &arguments.out);
    let unusable = |cause: &dyn std::fmt::Display| Failure::usage(format!("{path:?}: {cause}"));
    let file: Box<dyn io::Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).map_err(|cause| unusable(&cause))?),
    };
    // First, so that no invitation is used up for a credential that has nowhere to go.
    let mut draft =
        draft(out).map_err(|cause| Failure::usage(format!("--out {out:?}: {cause}")))?;
    let credential = match &arguments.key {
        Some(key) => {
            let key = File::open(key)
                .map_err(|cause| Failure::usage(format!("--key {key:?}: {cause}")))?;
            Credential::read_with_key(file, key).map_err(|cause| unusable(&cause))?
        }
        None => {
            let invitation = Invitation::read(file).map_err(|cause| unusable(&cause))?;
            // The credential is about as long, so this also finds a full disk in time.
            let room = vec![0; invitation.to_text().len() + 4096];
            draft
                .write_all(&room)
                .map_err(|cause| Failure::failed(format!("cannot write {out:?}: {cause}")))?;
            rekey_member::accept(&invitation, &arguments.network.options()?).await?
        }
    };
    finish(draft, out, credential.to_text().as_bytes())
        .map_err(|cause| Failure::failed(format!("cannot write {out:?}: {cause}")))?;
    tracing::info!("wrote the credential to {out:?}");
    Ok(())
}

pub async fn renew(arguments: Renew) -> Result<(), Failure> {
    let mut file = open(&arguments.paths)?;
    let renewed = rekey_member::renew(file.credential(), &arguments.network.options()?).await?;
    file.save(&renewed)
        .map_err(|cause| Failure::failed(format!("cannot save the credential: {cause}")))?;
    tracing::info!("renewed the credential");
    Ok(())
}

fn open(paths: &CredentialPaths) -> Result<CredentialFile, Failure> {
    let path = &paths.credential;
    let file = match &paths.renewed_credential {
        Some(renewed) => CredentialFile::open_read_only(path, renewed),
        None => CredentialFile::open(path),
    };
    let file = file.map_err(|cause| Failure::usage(format!("credential {path:?}: {cause}")))?;
    let metadata = path.metadata();
    if metadata.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o004 != 0) {
        tracing::warn!(
            "credential {path:?} holds a private key and anyone may read it: chmod 600 it"
        );
    }
    Ok(file)
}

/// A new file of mode 0600 in the same folder.
fn draft(path: &Path) -> io::Result<NamedTempFile> {
    if path.symlink_metadata().is_ok() {
        return Err(io::Error::other(
            "it exists already, and is never overwritten",
        ));
    }
    if path.file_name().is_none() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::Error::other("it names a folder"));
    }
    // A name that is too long, say, shows only when it is looked up.
    path.try_exists()?;
    let path = std::path::absolute(path)?;
    Ok(
        NamedTempFile::with_prefix_in(".rekey-", path.parent().unwrap_or(&path))
            .map_err(|cause| cause.kind())?,
    )
}

fn finish(draft: NamedTempFile, path: &Path, contents: &[u8]) -> io::Result<()> {
    draft.as_file().write_all_at(contents, 0)?;
    draft.as_file().set_len(contents.len() as u64)?;
    draft.as_file().sync_all()?;
    let folder = File::open(draft.path().parent().unwrap_or(path));
    if let Err(failed) = draft.persist_noclobber(path) {
        let (_, kept) = failed.file.keep()?;
        let cause = format!("{}; the credential is in {kept:?}", failed.error);
        return Err(io::Error::other(cause));
    }
    folder?.sync_all()
}
