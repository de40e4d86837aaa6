//! Loads the certificates and the signing key that a config names.

use rekey_identity::BadSetting;
pub use rekey_identity::{Authority, Holder, IssueError, Pki, Purpose, Scope, pem, roots, unix_ms};
use rekey_serve::Addresses;
use rekey_wire::Signer;

use crate::config::Config;
use crate::failure::Failure;

pub fn load(config: &Config, addresses: Addresses) -> Result<Pki, Failure> {
    Pki::load(&config.pki, addresses)
        .map_err(|BadSetting { key, cause }| config.origin.blame(key, cause))
}

pub fn load_signer(config: &Config) -> Result<Signer, Failure> {
    let seed = pem::seed(&config.signing_key)
        .map_err(|cause| config.origin.blame("pki.signing_key", cause))?;
    Ok(Signer::from_seed(&seed))
}
