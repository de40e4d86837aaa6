//! The file in which a gateway remembers its cluster.
//!
//! Without it, a wiped etcd or a mistyped prefix looks like a first start. The gateway would then
//! serve no group and know no revocation, and its members would take that as final.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use rekey_engine::Revocation;
use rekey_store::{Embedded, GATEWAY, Source, StoreError};
use serde::{Deserialize, Serialize};

use crate::error::SetupError;
use crate::storage::layout::{Identity, encode};

const FILE: &str = "cluster.json";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// As in the cluster's identity.
    pub cluster: String,
    pub prefix: String,
    /// etcd's, when the gateway last joined or stopped.
    pub revision: i64,
}

impl Record {
    pub fn read(folder: &Path) -> Result<Option<Self>, SetupError> {
        let path = folder.join(FILE);
        let read = match fs::read(&path) {
            // The first release let a gateway of a cluster run with no folder that it can use.
            Err(_) if !path.exists() => return Ok(None),
            read => read.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        read.map(Some).map_err(|cause| {
            let cause = format!("cannot tell this gateway's cluster from {path:?}: {cause}; `rekeyd cluster leave` removes the file");
            SetupError::wrong("store.folder", cause)
        })
    }

    /// A gateway that cannot remember still serves.
    pub fn write_or_warn(&self, folder: &Path) {
        if let Err(cause) = self.write(folder) {
            tracing::warn!(?folder, %cause, "this gateway cannot note its cluster in store.folder, so it would not notice a wiped etcd or a wrong prefix");
        }
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)?;
        let draft = folder.join(format!("{FILE}.new"));
        let _ = fs::remove_file(&draft);
        let mut file = File::create_new(&draft)?;
        // It holds no secret, and root may write it for the service's user.
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.write_all(&encode(self))?;
        file.sync_all()?;
        fs::rename(draft, folder.join(FILE))?;
        File::open(folder)?.sync_all()
    }

    /// Why the gateway must stay out, if etcd at `revision` has `found` under `prefix`.
    pub fn objection(
        &self,
        prefix: &str,
        found: Option<&Identity>,
        revision: i64,
    ) -> Option<String> {
        let there = match found {
            Some(found) if found.cluster == self.cluster && revision < self.revision => {
                return Some(format!(
                    "etcd has been rolled back (from revision {} to {revision}), so serving from it would use old keys again; restore a backup into a new prefix",
                    self.revision
                ));
            }
            Some(found)
                if found.cluster == self.cluster
                    || found.replaces.as_ref() == Some(&self.cluster) =>
            {
                return None;
            }
            Some(_) => "another",
            None => "no",
        };
        Some(format!(
            "this gateway has been in a cluster under {:?}, and etcd has {there} cluster under {prefix:?}; check cluster.etcd and cluster.prefix, or restore a backup if etcd has lost its data. To change clusters or begin an empty one, first run `rekeyd cluster leave`",
            self.prefix
        ))
    }
}

/// Makes the gateway whose folder this is forget its cluster. Returns whether it knew one.
pub fn leave(folder: &Path) -> Result<bool, SetupError> {
    let path = folder.join(FILE);
    match fs::remove_file(&path) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(false),
        Err(cause) => Err(SetupError::unavailable(
            "store.folder",
            format!("cannot remove {path:?}: {cause}"),
        )),
    }
}

/// Refuses to let a gateway of a cluster run alone on the empty store that `rekeyd init` gave it.
pub fn check_alone(folder: &Path, store: &Embedded) -> Result<(), SetupError> {
    match Record::read(folder)? {
        Some(Record { prefix, .. }) if !has_state(store).map_err(SetupError::failed)? => {
            let cause = format!(
                "this gateway has been in a cluster under {prefix:?}, and its own store is empty; set it again, or restore a backup. To begin with no groups, first run `rekeyd cluster leave`"
            );
            Err(SetupError::wrong("cluster.etcd", cause))
        }
        _ => Ok(()),
    }
}

/// Whether a store holds groups or revocations.
pub fn has_state(store: &Embedded) -> Result<bool, StoreError> {
    let view = store.reader().view()?;
    let revocations = Revocation::read_after(&view, 0)?;
    Ok(!revocations.is_empty() || view.scopes()?.iter().any(|&scope| scope != GATEWAY))
}
