//! What is wrong with a list, and where.

use rekey_text::quote;

/// Why no names were read, or what is doubtful about those that were.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
#[non_exhaustive]
pub struct ImportError {
    /// Counted from 1. In a workbook, the row.
    pub line: usize,
    pub cause: String,
}

pub fn at(line: usize, cause: impl Into<String>) -> ImportError {
    ImportError {
        line,
        cause: cause.into(),
    }
}

/// For text that is a legal name, and probably not meant as one.
pub fn doubt(line: usize, text: &str, looks_like: &str) -> ImportError {
    let way_out = "if it is a name, pass it to --allow, or pass --verbatim";
    at(
        line,
        format!("{} looks like {looks_like} ({way_out})", quote(text)),
    )
}
