//! Follow the key of a rekeyd group, and encrypt with it.
//!
//! A [`Member`] enrols over TLS with a [`Credential`], then follows the gateway's multicast. It
//! repairs losses and enrols again by itself. Use [`Member::seal`] and [`Member::open`] for your
//! datagrams, or [`Key::export`] for a cipher of your own. [`blocking`] needs no async runtime.
//!
//! ```no_run
//! use rekey_member::{Credential, Member, Options};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let credential = Credential::read(std::fs::File::open("alice.cred")?)?;
//! let member = Member::connect(&credential, "prices", &Options::default()).await?;
//!
//! let datagram = member.seal(b"EURUSD 1.0841")?;
//! assert_eq!(member.open(&datagram)?.payload, b"EURUSD 1.0841");
//!
//! let mut events = member.events();
//! while let Ok(key) = events.next_key().await {
//!     let mut srtp_master = [0; 30];
//!     key.export("srtp", &mut srtp_master)?;
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A device gets a credential with a key of its own by [`accept`]ing an [`Invitation`]. A running
//! member renews such a credential: have it saved, by [`Member::follow_file`] or
//! [`Member::save_renewals_with`].
//!
//! The group key keeps outsiders out. It does not tell members apart: any member can seal a
//! datagram in another's name.

#![forbid(unsafe_code)]

pub mod blocking;
mod credential;
mod driver;
mod enrolment;
mod error;
mod events;
mod gateways;
mod key;
#[doc(hidden)]
pub mod listener;
#[doc(hidden)]
pub mod machine;
mod member;
mod options;
#[cfg(unix)]
mod pollable;
#[doc(hidden)]
pub mod probe;
mod sealing;
mod state;

pub use credential::{CredentialFile, accept, renew};
pub use error::{Error, OpenError, SealError};
pub use events::{Event, Events};
pub use key::Key;
#[doc(inline)]
pub use machine::{Counters, Dropped, Via};
#[doc(hidden)]
pub use member::Network;
pub use member::{Member, leave};
pub use options::Options;
#[cfg(unix)]
pub use pollable::PollableEvents;
pub use rekey_crypto::{ExportTooLong, Fingerprint};
pub use rekey_wire::exchange::Denial;
pub use rekey_wire::sealed::{MAX_PAYLOAD_BYTES, OVERHEAD_BYTES, SenderId};
pub use rekey_wire::{Credential, CredentialError, Invitation, Refusal, Timing};
pub use sealing::Opened;
