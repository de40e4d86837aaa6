//! What members and groups are called, and the rules for those names.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// A member's name: 1 to 255 bytes of UTF-8 in normal form C, with no control, line-breaking or
/// text-direction characters and no white space at either end. Case matters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberName(Box<str>);

/// A group's name: 1 to 64 of `A-Z a-z 0-9 . _ -`, other than `.` and `..`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupName(Box<str>);

/// What datagrams call a group. It is drawn when the group is created, so a group that is deleted
/// and made again under the same name shares nothing with the old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u64);

/// Why some text is not a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    #[error("the name is empty")]
    Empty,
    #[error("the name has {bytes} bytes; the limit is {limit}")]
    TooLong { bytes: usize, limit: usize },
    #[error("the name is not valid UTF-8")]
    NotUtf8,
    #[error("the name holds the control or invisible character U+{:04X}", u32::from(*.0))]
    Control(char),
    #[error("the name starts or ends with white space")]
    OuterSpace,
    #[error("the name is not in Unicode normal form C (NFC)")]
    NotNormalised,
    #[error("a group name may hold only A-Z, a-z, 0-9, '.', '_' and '-', not {0:?}")]
    GroupCharacter(char),
    #[error("a group cannot be called \".\" or \"..\"")]
    Dots,
}

impl MemberName {
    pub const MAX_BYTES: usize = 255;

    pub fn new(name: &str) -> Result<Self, NameError> {
        Self::check(name)?;
        Ok(Self(name.into()))
    }

    /// Like [`new`](Self::new), but first brings text that a person typed or saved into NFC.
    pub fn normalised(name: &str) -> Result<Self, NameError> {
        if name.is_ascii() {
            Self::new(name)
        } else {
            Self::new(&name.nfc().collect::<String>())
        }
    }

    /// Applies the rules without making a copy.
    #[inline]
    pub fn check(name: &str) -> Result<(), NameError> {
        check_length(name.len(), Self::MAX_BYTES)?;
        // No early exit, so that the loop is vectorised.
        if name
            .bytes()
            .fold(true, |graphic, byte| graphic & byte.is_ascii_graphic())
        {
            return Ok(());
        }
        check_unicode(name)
    }

    /// [`check`](Self::check) for bytes that are not yet known to be text.
    #[inline]
    pub fn check_bytes(name: &[u8]) -> Result<&str, NameError> {
        let name = str::from_utf8(name).map_err(|_| NameError::NotUtf8)?;
        Self::check(name).map(|()| name)
    }
}

impl GroupName {
    pub const MAX_BYTES: usize = 64;

    pub fn new(name: &str) -> Result<Self, NameError> {
        Self::check(name)?;
        Ok(Self(name.into()))
    }

    /// Applies the rules without making a copy.
    pub fn check(name: &str) -> Result<(), NameError> {
        check_length(name.len(), Self::MAX_BYTES)?;
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
        match name.chars().find(|&c| !allowed(c)) {
            Some(c) => Err(NameError::GroupCharacter(c)),
            // These two cannot be a segment of a URL's path.
            None if name == "." || name == ".." => Err(NameError::Dots),
            None => Ok(()),
        }
    }
}

impl GroupId {
    /// A fresh ID, never 0.
    pub fn random() -> Self {
        Self(u64::from_be_bytes(crate::codec::random()).max(1))
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

macro_rules! reads_as_text {
    ($name:ident) => {
        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = NameError;

            fn from_str(name: &str) -> Result<Self, NameError> {
                Self::new(name)
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

reads_as_text!(MemberName);
reads_as_text!(GroupName);

#[inline]
fn check_length(bytes: usize, limit: usize) -> Result<(), NameError> {
    match bytes {
        0 => Err(NameError::Empty),
        _ if bytes > limit => Err(NameError::TooLong { bytes, limit }),
        _ => Ok(()),
    }
}

fn check_unicode(name: &str) -> Result<(), NameError> {
    if let Some(c) = name
        .chars()
        .find(|&c| c.is_control() || disturbs_display(c))
    {
        return Err(NameError::Control(c));
    }
    if name.trim().len() != name.len() {
        return Err(NameError::OuterSpace);
    }
    if name.is_ascii() || is_nfc(name) {
        Ok(())
    } else {
        Err(NameError::NotNormalised)
    }
}

/// Direction marks, line and paragraph separators, the zero-width space and the byte-order mark.
/// The joiners U+200C and U+200D stay legal, since Persian and Indic spelling needs them.
fn disturbs_display(c: char) -> bool {
    matches!(
        c,
        '\u{061c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}'
    )
}
