//! Changing a cluster's master key or signing key, while none of its gateways runs.
//!
//! A gateway joins only on condition that the identity has its keys. While values are encrypted
//! anew, the identity names both master keys, which keeps out a gateway that has either.

use prometheus::Registry;
use rekey_store::{Cipher, MasterKey, copy};
use rekey_wire::PublicKey;

use crate::connection::Connection;
use crate::error::SetupError;
use crate::etcd::messages::{Compare, Op};
use crate::loading::Loader;
use crate::membership::admission::{self, Refusal};
use crate::settings::Params;
use crate::storage::View;
use crate::storage::layout::{Control, Identity, decode, encode};

/// Fails if a rotation could not begin now.
pub fn check_rotation(params: &Params<'_>) -> Result<(), SetupError> {
    let connection = Connection::open(params, &Registry::new())?;
    let (identity, _) = read_identity(&connection)?;
    admission::check_master_key(params.master_key, &identity).map_err(Refusal::into_error)?;
    none_is_live(&connection)
}

/// Puts every value under `new`. If it broke off, the same call finishes it, and if the cluster has
/// that key already, it does nothing.
pub fn rotate_master_key(params: &Params<'_>, new: &MasterKey) -> Result<(), SetupError> {
    let cipher = Cipher::new(new).also_opening(params.master_key);
    let connection = Connection::open_with(params, cipher, &Registry::new())?;
    let (mut identity, mut revision) = read_identity(&connection)?;
    let [old_check, new_check] = [params.master_key, new].map(|key| hex::encode(key.check()));
    if identity.master_key_check == new_check {
        return Ok(());
    }
    let both = Identity::between_master_keys(&old_check, &new_check);
    if identity.master_key_check != both {
        admission::check_master_key(params.master_key, &identity).map_err(Refusal::into_error)?;
        identity.master_key_check = both;
        replace_identity(&connection, &identity, revision)?;
        let stored;
        (stored, revision) = read_identity(&connection)?;
        if stored != identity {
            return Err(SetupError::failed("another rotation has taken over"));
        }
    }

    let storage = &connection.storage;
    let mut loader = Loader::take_over(&connection, revision)?;
    identity.master_key_check = new_check;
    let reopen = Op::put(storage.layout.key(Control::Identity), encode(&identity));
    copy(&View::new(storage.clone()), &mut loader)
        .and_then(|()| loader.end_with(vec![reopen]))
        .map_err(|cause| {
            SetupError::failed(format!(
                "{cause}. Nothing is lost, but no gateway starts until this command has been run again"
            ))
        })
}

/// Lets in gateways that sign with `new`, and no others.
pub fn rotate_signing_key(params: &Params<'_>, new: PublicKey) -> Result<(), SetupError> {
    let connection = Connection::open(params, &Registry::new())?;
    let (mut identity, revision) = read_identity(&connection)?;
    admission::check_master_key(params.master_key, &identity).map_err(Refusal::into_error)?;
    let public_key = hex::encode(new.0);
    if identity.public_key == public_key {
        return Ok(());
    }
    identity.public_key = public_key;
    replace_identity(&connection, &identity, revision)
}

/// Also returns the revision at which it was written.
fn read_identity(connection: &Connection) -> Result<(Identity, i64), SetupError> {
    let storage = &connection.storage;
    let read = storage.etcd.get(storage.layout.key(Control::Identity));
    let stored = (connection.handle.block_on(read))
        .map_err(|cause| SetupError::unavailable("cluster.etcd", cause))?
        .ok_or_else(|| {
            let cause = format!("{:?} holds no cluster", storage.layout.prefix);
            SetupError::wrong("cluster.prefix", cause)
        })?;
    let identity = decode(&stored).map_err(SetupError::failed)?;
    admission::check_format(&identity).map_err(Refusal::into_error)?;
    Ok((identity, stored.mod_revision))
}

/// On condition that no gateway is live, and that the identity is still that of `revision`.
fn replace_identity(
    connection: &Connection,
    identity: &Identity,
    revision: i64,
) -> Result<(), SetupError> {
    let (etcd, layout) = (&connection.storage.etcd, &connection.storage.layout);
    let key = layout.key(Control::Identity);
    let conditions = vec![
        Compare::written_at(key.clone(), revision),
        Compare::empty(layout.live()),
    ];
    let unavailable = |cause| SetupError::unavailable("cluster.etcd", cause);
    let replace = etcd.txn(conditions, vec![Op::put(key, encode(identity))]);
    // A transaction that is sent twice fails the second time.
    if connection.handle.block_on(replace).map_err(unavailable)?
        || read_identity(connection)?.0 == *identity
    {
        return Ok(());
    }
    none_is_live(connection)?;
    Err(SetupError::failed(
        "the cluster changed meanwhile; run the command again",
    ))
}

fn none_is_live(connection: &Connection) -> Result<(), SetupError> {
    let (etcd, layout) = (&connection.storage.etcd, &connection.storage.layout);
    let (live, _) = (connection.handle.block_on(etcd.list(layout.live())))
        .map_err(|cause| SetupError::unavailable("cluster.etcd", cause))?;
    match live.first().and_then(|entry| layout.parse(&entry.key)) {
        Some(Control::Live(name)) => Err(SetupError::failed(format!(
            "gateway \"{name}\" is running, or its lease has yet to end; stop every gateway first"
        ))),
        _ => Ok(()),
    }
}
