//! What a command reads from etcd without joining the cluster. It writes nothing.

use std::time::Duration;

use prometheus::Registry;
use rekey_engine::Revocation;

use crate::connection::Connection;
use crate::error::SetupError;
use crate::membership::admission::{self, Refusal};
use crate::record::Record;
use crate::settings::{Params, Settings};
use crate::storage::View;
use crate::storage::layout::{Control, Identity, decode};

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// Fails with [`SetupError::Wrong`] if the prefix holds a cluster that has other keys.
pub fn check_keys(params: &Params<'_>) -> Result<(), SetupError> {
    match identity(&Connection::open(params, &Registry::new())?)? {
        Some(theirs) => admission::check(params, theirs)
            .map(drop)
            .map_err(Refusal::into_error),
        None => Ok(()),
    }
}

/// The prefix of the cluster that this gateway has been in, if that is not the present one.
pub fn earlier_prefix(params: &Params<'_>) -> Result<Option<String>, SetupError> {
    let prefix = Record::read(params.store_folder)?.map(|record| record.prefix);
    Ok(prefix.filter(|prefix| *prefix != params.settings.prefix))
}

pub fn revocations_under(params: &Params<'_>, prefix: &str) -> Result<Vec<Revocation>, SetupError> {
    let settings = Settings {
        prefix: prefix.to_owned(),
        ..params.settings.clone()
    };
    let params = Params {
        settings: &settings,
        etcd: params.etcd.clone(),
        ..*params
    };
    let connection = Connection::open(&params, &Registry::new())?;
    let theirs = identity(&connection)?.ok_or_else(|| SetupError::failed("it is gone"))?;
    admission::check_master_key(params.master_key, &theirs).map_err(Refusal::into_error)?;
    Revocation::read_after(&View::new(connection.storage.clone()), 0).map_err(SetupError::failed)
}

fn identity(connection: &Connection) -> Result<Option<Identity>, SetupError> {
    let storage = &connection.storage;
    let read = storage.etcd.get(storage.layout.key(Control::Identity));
    let read =
        (connection.handle).block_on(async { tokio::time::timeout(ANSWER_WITHIN, read).await });
    let entry =
        read.map_err(|_| SetupError::unavailable("cluster.etcd", "etcd does not answer"))??;
    let identity = entry.as_ref().map(decode).transpose();
    identity.map_err(SetupError::failed)
}
