//! Reads lists of members as people and their tools save them.
//!
//! A name that is misread becomes a member, or stays one. So whatever could be read in two ways is
//! an error that names its line, and never a guess.
//!
//! It touches only the bytes that it is given. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

mod cells;
mod delimited;
mod error;
mod headers;
mod json;
mod lines;
mod names;
mod options;
mod patterns;
mod printed;
mod remarks;
mod rows;
#[cfg(test)]
mod tests;
mod values;
mod workbook;

pub use self::error::ImportError;
use self::error::at;
pub use self::names::List;
use self::names::{Names, Source};
pub use self::options::{Column, Encoding, MAX_BYTES, Options};

/// The names in a file's contents, in order and in NFC.
pub fn read(bytes: Vec<u8>, options: &Options<'_>) -> Result<List, ImportError> {
    let list = if bytes.starts_with(b"PK\x03\x04") {
        workbook::read(&bytes, options)?
    } else if options.sheet.is_some() {
        return Err(at(1, "--sheet is for .xlsx workbooks, and this is not one"));
    } else {
        read_text(bytes, options)?
    };
    if list.names.is_empty() && !options.may_be_empty {
        return Err(at(1, "the file holds no names"));
    }
    Ok(list)
}

fn read_text(bytes: Vec<u8>, options: &Options<'_>) -> Result<List, ImportError> {
    let (mut text, source) = decode(bytes, options)?;
    text.push('\n');
    let mut names = Names::new(options, source);
    let only_lines = options.verbatim && options.column.is_none();
    if !only_lines && json::is_json(&text) {
        json::read(&text, &mut names)?;
    } else if !only_lines && let Some(table) = printed::find(&text, options)? {
        table.read(&mut names)?;
    } else if let Some(column) = options.column {
        delimited::read(&text, column, &mut names)?;
    } else {
        lines::read(&text, &mut names)?;
    }
    names.finish()
}

fn decode(mut bytes: Vec<u8>, options: &Options<'_>) -> Result<(String, Source), ImportError> {
    let error = match rekey_text::decode(&bytes) {
        Ok(text)
            if !options
                .encoding
                .is_some_and(|named| named.overrides(&bytes)) =>
        {
            return Ok((text, Source::Text));
        }
        Ok(_) => None,
        Err(error) if error.code_page => Some(error),
        Err(error) => return Err(at(error.line, error.cause)),
    };
    let source = match (options.encoding, error) {
        (Some(encoding), _) => {
            bytes = encoding.decode(&bytes).into();
            Source::Text
        }
        (None, Some(error)) if options.column.is_none() => {
            return Err(at(
                error.line,
                format!("{}, or {}", error.cause, names::NAME_ENCODING),
            ));
        }
        // Code pages agree on ASCII, so a column that holds nothing else can still be read.
        (None, _) => {
            if bytes.starts_with("\u{feff}".as_bytes()) {
                bytes.drain(..3);
            }
            for byte in bytes.iter_mut().filter(|byte| !byte.is_ascii()) {
                *byte = names::UNDECODED as u8;
            }
            Source::UnknownCodePage
        }
    };
    let text = rekey_text::decode(&bytes).map_err(|error| at(error.line, error.cause))?;
    Ok((text, source))
}
