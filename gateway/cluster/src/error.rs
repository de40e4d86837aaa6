//! Why a gateway did not join a cluster, or did not fill one.

use std::fmt::Display;

use rekey_store::backup::BackupError;

use crate::etcd::EtcdError;

/// A setting goes by the name that operators know it by, such as `cluster.prefix`.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    /// The setting must be changed.
    #[error("{setting}: {cause}")]
    Wrong { setting: String, cause: String },
    /// What the setting names cannot be used now, but may be later.
    #[error("{setting}: {cause}")]
    Unavailable { setting: String, cause: String },
    #[error(transparent)]
    Backup(#[from] BackupError),
    #[error("{0}")]
    Failed(String),
}

impl From<EtcdError> for SetupError {
    fn from(error: EtcdError) -> Self {
        let advice = match error.is_denial() {
            true => {
                "; the gateway's role needs `etcdctl role grant-permission ROLE --prefix readwrite PREFIX` for cluster.prefix"
            }
            false => "",
        };
        Self::unavailable("cluster.etcd", format!("{error}{advice}"))
    }
}

impl SetupError {
    pub(crate) fn wrong(setting: &str, cause: impl Display) -> Self {
        Self::Wrong {
            setting: setting.to_owned(),
            cause: cause.to_string(),
        }
    }

    pub(crate) fn unavailable(setting: &str, cause: impl Display) -> Self {
        Self::Unavailable {
            setting: setting.to_owned(),
            cause: cause.to_string(),
        }
    }

    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }
}
