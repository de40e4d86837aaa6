//! The member's side of any scheme, on real keys.

use rekey_crypto::{Salt, Secret};

use super::star::StarKeys;
use super::{Multicast, Welcome, joining};
use crate::{Keyring, Scheme, ShutOut};

/// A member that knows only what it has been sent.
#[derive(Clone, Debug)]
pub struct Member(Keys);

#[derive(Clone, Debug)]
enum Keys {
    Tree(Keyring),
    Star(StarKeys),
}

impl Member {
    /// Reads the epoch in which the member joins.
    pub fn join(
        scheme: Scheme,
        welcome: &Welcome,
        salt: &Salt,
        multicast: &Multicast,
    ) -> Result<Self, ShutOut> {
        Ok(Self(match multicast {
            Multicast::Records { height, records } => Keys::Tree(joining::first_keyring(
                scheme, welcome, salt, *height, records,
            )?),
            _ => Keys::Star(StarKeys::join(welcome, salt)?),
        }))
    }

    /// Reads the next epoch. As with [`Keyring::advance`], a leaver may get a wrong key and no
    /// error.
    pub fn advance(&mut self, salt: &Salt, multicast: &Multicast) -> Result<(), ShutOut> {
        match (&mut self.0, multicast) {
            (Keys::Tree(keyring), Multicast::Records { height, records }) => {
                *keyring = keyring.advance(salt, *height, records.iter())?;
                Ok(())
            }
            (Keys::Tree(_), _) => Err(ShutOut),
            (Keys::Star(keys), _) => keys.advance(salt, multicast),
        }
    }

    /// The secret from which the group key is derived.
    pub fn root(&self) -> Secret {
        match &self.0 {
            Keys::Tree(keyring) => keyring.root(),
            Keys::Star(keys) => keys.root(),
        }
    }

    /// The member's path, in a tree scheme.
    pub fn keyring(&self) -> Option<&Keyring> {
        match &self.0 {
            Keys::Tree(keyring) => Some(keyring),
            Keys::Star(_) => None,
        }
    }
}
