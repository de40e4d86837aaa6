//! A member's own credential: getting it for an invitation, renewing it, and keeping it in a file.

mod exchange;
mod file;
mod schedule;
mod upkeep;

pub use self::exchange::{accept, renew};
pub use self::file::CredentialFile;
pub(crate) use self::upkeep::{Upkeep, UpkeepTask};
