//! Reads lists of members as people save them.
//!
//! A name that is misread becomes a member, or stays one. So whatever could be read in two ways is
//! an error that names its line, and never a guess.
//!
//! It touches only the bytes that it is given. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

mod list;
mod table;
#[cfg(test)]
mod tests;

use rekey_text::{self as text, quote};
use rekey_wire::MemberName;

/// Where a file has its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout<'a> {
    /// One a line, perhaps in quotes. A line that looks like a header, a comment or CSV is an error.
    List,
    /// One a line, whatever it looks like.
    Verbatim,
    /// In the column of a CSV file that has this header.
    Column(&'a str),
}

/// Why no names were read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
#[non_exhaustive]
pub struct ImportError {
    /// Counted from 1.
    pub line: usize,
    pub cause: String,
}

/// The names in a file's contents, in order and in NFC. There is at least one.
pub fn parse(bytes: &[u8], layout: Layout<'_>) -> Result<Vec<MemberName>, ImportError> {
    let mut text = text::decode(bytes).map_err(|error| at(error.line, error.cause))?;
    text.push('\n');
    let names = match layout {
        Layout::List => list::read(&text)?,
        Layout::Verbatim => filled_lines(&text)
            .map(|(line, text)| name(line, text))
            .collect::<Result<_, _>>()?,
        Layout::Column(header) => table::read(&text, header)?,
    };
    if names.is_empty() {
        return Err(at(1, "the file holds no names"));
    }
    Ok(names)
}

/// The lines that are not blank, trimmed, with their numbers.
fn filled_lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    (1..)
        .zip(text.lines().map(trim))
        .filter(|(_, line)| !line.is_empty())
}

/// Also drops the invisible marks that come along when a name is pasted from a web page.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(
                c,
                '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{feff}'
            )
    })
}

fn is_comment(line: &str) -> bool {
    ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// The text inside `"..."`, or inside the `="..."` that keeps a spreadsheet from seeing a number.
fn unquote(cell: &str) -> Option<String> {
    let inner = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')?
        .strip_suffix('"')?;
    (!inner.replace("\"\"", "").contains('"'))
        .then(|| trim(&inner.replace("\"\"", "\"")).to_owned())
}

/// A name that may have been through a spreadsheet.
fn cell_name(line: usize, cell: &str) -> Result<MemberName, ImportError> {
    const ERRORS: [&str; 6] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!"];
    let digits = |text: &str| {
        !text.is_empty()
            && text
                .bytes()
                .all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
    };
    let cause = if cell
        .split_once("E+")
        .is_some_and(|(mantissa, exponent)| digits(mantissa) && digits(exponent))
    {
        "is a number that a spreadsheet has rounded; format the column as text"
    } else if ERRORS.contains(&cell) {
        "is a spreadsheet's error, not a name"
    } else if cell.contains('\u{fffd}') {
        "has lost a character to a wrong encoding; export the file again as UTF-8"
    } else {
        return name(line, cell);
    };
    Err(at(line, format!("{} {cause}", quote(cell))))
}

fn name(line: usize, text: &str) -> Result<MemberName, ImportError> {
    MemberName::normalised(text).map_err(|cause| at(line, format!("{}: {cause}", quote(text))))
}

fn at(line: usize, cause: impl Into<String>) -> ImportError {
    ImportError {
        line,
        cause: cause.into(),
    }
}
