//! The names of the schemes, and which of them a gateway serves.

use std::fmt;
use std::str::FromStr;

/// A way to rekey a group. Only those in [`Scheme::SERVED`] are used for real groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Scheme {
    #[default]
    Lkh = 1,
    Oft = 2,
    LkhChain = 3,
    LkhClassic,
    OftClassic,
    OftMalik,
    OftKuChen,
    Flat,
    Gkmp,
    OftXu,
}

/// Why a scheme cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SchemeError {
    #[error("unknown scheme {0:?} (known: {known})", known = names(&Scheme::ALL))]
    Unknown(String),
    #[error("scheme \"{0}\" is not served: {1} (served: {served})", served = names(&Scheme::SERVED))]
    NotServed(Scheme, &'static str),
}

impl Scheme {
    pub const SERVED: [Self; 3] = [Self::Lkh, Self::Oft, Self::LkhChain];
    pub const ALL: [Self; 10] = [
        Self::Lkh,
        Self::Oft,
        Self::LkhChain,
        Self::LkhClassic,
        Self::OftClassic,
        Self::OftMalik,
        Self::OftKuChen,
        Self::OftXu,
        Self::Flat,
        Self::Gkmp,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lkh => "lkh",
            Self::Oft => "oft",
            Self::LkhChain => "lkh-chain",
            Self::LkhClassic => "lkh-classic",
            Self::OftClassic => "oft-classic",
            Self::OftMalik => "oft-malik",
            Self::OftKuChen => "oft-ku-chen",
            Self::OftXu => "oft-xu",
            Self::Flat => "flat",
            Self::Gkmp => "gkmp",
        }
    }

    /// This scheme if a gateway serves it, or else the reason why not.
    pub fn served(self) -> Result<Self, SchemeError> {
        let reason = match self {
            Self::Lkh | Self::Oft | Self::LkhChain => return Ok(self),
            Self::OftClassic | Self::OftMalik => {
                "a leaver and a later joiner together can compute a group key that neither may have"
            }
            Self::Gkmp => "a leaver keeps the shared wrapping key and is never shut out",
            Self::LkhClassic | Self::OftKuChen | Self::OftXu | Self::Flat => {
                "it costs more than a served scheme and is kept for comparison only"
            }
        };
        Err(SchemeError::NotServed(self, reason))
    }

    /// The scheme's number on the wire and in the store.
    pub fn code(self) -> u8 {
        self as u8
    }

    /// The served scheme with this number.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::SERVED
            .into_iter()
            .find(|scheme| scheme.code() == code)
    }

    pub(crate) fn is_oft(self) -> bool {
        matches!(
            self,
            Self::Oft | Self::OftClassic | Self::OftMalik | Self::OftKuChen | Self::OftXu
        )
    }
}

impl FromStr for Scheme {
    type Err = SchemeError;

    fn from_str(name: &str) -> Result<Self, SchemeError> {
        let found = Self::ALL.into_iter().find(|scheme| scheme.name() == name);
        found.ok_or_else(|| SchemeError::Unknown(name.to_owned()))
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

fn names(schemes: &[Scheme]) -> String {
    schemes
        .iter()
        .map(|scheme| scheme.name())
        .collect::<Vec<_>>()
        .join(", ")
}
