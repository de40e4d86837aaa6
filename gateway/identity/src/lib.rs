//! Who a gateway trusts, and the credentials that it issues, renews and keeps on record.
//!
//! It reads certificates and keys from the files that it is told of, and uses the engine, store and
//! cluster that it is handed. It knows nothing of the config file, and opens no socket. This crate
//! is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

mod credentials;
mod csr;
mod pki;
mod records;

pub use credentials::{Batch, Credentials, Cursor, Exchange, Filter, Order, date};
pub use csr::CertificateRequest;
pub use pki::{
    Authority, BadSetting, Holder, IssueError, Pki, PkiConfig, Purpose, Scope, pem, roots, unix_ms,
};
