//! What a cluster is told about the gateway that joins it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rekey_serve::Addresses;
use rekey_store::MasterKey;
use rekey_wire::PublicKey;

use crate::etcd::Access;

#[derive(Clone, Debug)]
pub struct Settings {
    pub name: String,
    /// For other gateways.
    pub listen: SocketAddr,
    pub advertise: String,
    /// Whole seconds.
    pub lease: Duration,
    /// It ends with a slash.
    pub prefix: String,
}

/// All that joining a cluster, or filling one, takes.
pub struct Params<'a> {
    pub settings: &'a Settings,
    pub etcd: Arc<Access>,
    pub master_key: &'a MasterKey,
    /// Of the key that signs epochs.
    pub public_key: PublicKey,
    pub engine: &'a rekey_engine::Settings,
    /// This gateway's own.
    pub addresses: &'a Addresses,
    /// Where the gateway keeps its groups when it runs alone.
    pub store_folder: &'a Path,
}
