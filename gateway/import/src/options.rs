//! What the user says about a file.

use std::num::NonZeroUsize;
use std::str::FromStr;

use rekey_wire::MemberName;

/// The limit on a file, and on what a workbook unpacks to.
pub const MAX_BYTES: u64 = 1 << 30;

/// How to read a file. The default is one name a line.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options<'a> {
    pub column: Option<Column<'a>>,
    /// Needed only where several sheets of a workbook could be meant.
    pub sheet: Option<&'a str>,
    /// For text that is not Unicode.
    pub encoding: Option<Encoding>,
    /// Every line, or every cell of the column, is a name, whatever it looks like.
    pub verbatim: bool,
    /// These are names, whatever they look like.
    pub allowed: &'a [MemberName],
    /// A file without names is no error.
    pub may_be_empty: bool,
}

/// Which column of a table has the names.
#[derive(Clone, Copy, Debug)]
pub enum Column<'a> {
    /// The one under this header. In JSON, the key.
    Header(&'a str),
    /// Counted from 1, in a table that has no header.
    Number(NonZeroUsize),
}

/// A code page, parsed from a label such as `windows-1252` or `shift_jis`.
#[derive(Clone, Copy, Debug)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl Options<'_> {
    /// Whether the user has said that this is a name.
    pub(crate) fn vouches_for(&self, text: &str) -> bool {
        self.verbatim
            || !self.allowed.is_empty()
                && MemberName::normalised(text).is_ok_and(|name| self.allowed.contains(&name))
    }
}

impl Encoding {
    /// Whether it counts for bytes that can also be read as Unicode. A byte-order mark, or the
    /// zeros of UTF-16, say more than a flag in a script does.
    pub(crate) fn overrides(self, bytes: &[u8]) -> bool {
        encoding_rs::Encoding::for_bom(bytes).is_none() && !bytes.contains(&0)
    }

    /// What it cannot decode becomes U+FFFD, which no name may hold.
    pub(crate) fn decode(self, bytes: &[u8]) -> String {
        self.0.decode(bytes).0.into_owned()
    }
}

impl FromStr for Encoding {
    type Err = &'static str;

    fn from_str(label: &str) -> Result<Self, Self::Err> {
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .map(Self)
            .ok_or("not a known encoding; some are windows-1252, iso-8859-2, shift_jis and gbk")
    }
}
