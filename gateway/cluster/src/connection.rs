//! Reaching a cluster's store.

use std::sync::Arc;

use prometheus::Registry;
use rekey_serve::Background;
use rekey_store::Cipher;
use tokio::runtime::Handle;

use crate::error::SetupError;
use crate::etcd::{Access, Etcd};
use crate::metrics::Metrics;
use crate::settings::Params;
use crate::storage::Storage;
use crate::storage::layout::Layout;

/// The way to a cluster's store. It has threads of its own, so that a storm of enrolments cannot
/// hold up the lease.
pub struct Connection {
    pub storage: Arc<Storage>,
    pub access: Arc<Access>,
    pub handle: Handle,
    pub runtime: Arc<Background>,
}

impl Connection {
    pub fn open(params: &Params<'_>, registry: &Registry) -> Result<Self, SetupError> {
        Self::open_with(params, Cipher::new(params.master_key), registry)
    }

    pub fn open_with(
        params: &Params<'_>,
        cipher: Cipher,
        registry: &Registry,
    ) -> Result<Self, SetupError> {
        let access = params.etcd.clone();
        let (runtime, handle) = Background::start("cluster", 2, |_| Ok(Handle::current()))
            .map_err(SetupError::failed)?;
        let storage = Storage {
            etcd: Etcd::new(&access, &handle),
            layout: Layout {
                prefix: params.settings.prefix.clone(),
            },
            cipher,
            metrics: Metrics::register(registry).map_err(SetupError::failed)?,
        };
        Ok(Self {
            storage: Arc::new(storage),
            access,
            handle,
            runtime: Arc::new(runtime),
        })
    }
}
