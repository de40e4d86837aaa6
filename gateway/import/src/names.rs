//! Gathers the names of a file, whatever its layout, and judges each alone and among the others.

use std::collections::HashMap;

use rekey_wire::MemberName;

use crate::cells::{is_number, shape};
use crate::error::{ImportError, at, doubt};
use crate::headers::{Likeness, likeness};
use crate::options::Options;
use crate::values;
use rekey_text::{one_line, quote};

/// Stands for each byte of an unknown code page. No name may hold it.
pub const UNDECODED: char = '\x7f';
/// Begins a workbook's cell that cannot be a name. The cause follows.
pub const UNUSABLE: char = '\x01';
pub const NAME_ENCODING: &str = "name its code page, as in --encoding windows-1252";
/// How many names from the top may be a header that was not announced.
const TOP_NAMES: usize = 5;

/// What a file holds.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct List {
    pub names: Vec<MemberName>,
    /// For the user to see: what was read, though it may not have been meant.
    pub warnings: Vec<ImportError>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Text,
    UnknownCodePage,
    Workbook,
}

pub struct Names<'a> {
    pub options: &'a Options<'a>,
    pub source: Source,
    list: List,
    /// By shape, the first name that may be a date or a number which was once a name.
    conversions: HashMap<String, ImportError>,
    /// The first name's line, if it could be a header.
    unannounced: Option<usize>,
}

impl<'a> Names<'a> {
    pub fn new(options: &'a Options<'a>, source: Source) -> Self {
        Self {
            options,
            source,
            list: List::default(),
            conversions: HashMap::new(),
            unannounced: None,
        }
    }

    pub fn so_far(&self) -> &[MemberName] {
        &self.list.names
    }

    /// Refuses text that is a legal name, unless the user has said that it is meant.
    pub fn doubt(&self, line: usize, text: &str, looks_like: &str) -> Result<(), ImportError> {
        if self.options.vouches_for(text) {
            return Ok(());
        }
        Err(doubt(line, text, looks_like))
    }

    pub fn warn(&mut self, warning: ImportError) {
        self.list.warnings.push(warning);
    }

    /// For a file that is said to have no header.
    pub fn check_not_header(&mut self, line: usize, text: &str) -> Result<(), ImportError> {
        if self.list.names.is_empty() && !self.options.vouches_for(text) {
            self.unannounced = Some(line);
        }
        if self.list.names.len() < TOP_NAMES && likeness(text) == Likeness::Certain {
            self.doubt(line, text, &header_advice(text))?;
        }
        Ok(())
    }

    pub fn push(&mut self, line: usize, text: &str) -> Result<(), ImportError> {
        let name = MemberName::normalised(text).map_err(|cause| {
            let cause = match (self.source, text.strip_prefix(UNUSABLE)) {
                (Source::Workbook, Some(cause)) => one_line(cause).into(),
                (Source::UnknownCodePage, _) if text.contains(UNDECODED) => format!(
                    "the name {} is not ASCII, and the file is not UTF-8; save it as UTF-8, or {NAME_ENCODING}",
                    quote(&text.replace(UNDECODED, "?"))
                ),
                _ => format!("{}: {cause}", quote(text)),
            };
            at(line, cause)
        })?;
        if !self.options.verbatim {
            if let Some(looks_like) = values::stand_in(text) {
                self.doubt(line, text, looks_like)?;
            } else if let Some(looks_like) = values::conversion(text)
                && !self.options.vouches_for(text)
            {
                self.conversions
                    .entry(shape(name.as_str()))
                    .or_insert_with(|| doubt(line, text, looks_like));
            }
        }
        self.list.names.push(name);
        Ok(())
    }

    pub fn finish(mut self) -> Result<List, ImportError> {
        // `2024-03-01` is a serial like any other beside `2024-03-57`.
        for name in self.list.names.iter().map(MemberName::as_str) {
            if self.conversions.is_empty() {
                break;
            }
            if values::conversion(name).is_none() {
                self.conversions.remove(&shape(name));
            }
        }
        if let Some(first) = self.conversions.values().min_by_key(|error| error.line) {
            return Err(first.clone());
        }
        if let Some(line) = self.unannounced {
            self.check_first(line)?;
        }
        Ok(self.list)
    }

    /// A word above names that all have digits may be a header that we do not know.
    fn check_first(&mut self, line: usize) -> Result<(), ImportError> {
        let has_digit = |name: &MemberName| name.as_str().contains(|c: char| c.is_ascii_digit());
        let is_address = |name: &MemberName| name.as_str().contains('@');
        let [first, rest @ ..] = &self.list.names[..] else {
            return Ok(());
        };
        let stands_out = |has: &dyn Fn(&MemberName) -> bool| !has(first) && rest.iter().all(has);
        if rest.is_empty() || !(stands_out(&has_digit) || stands_out(&is_address)) {
            return Ok(());
        }
        let first = first.as_str();
        if likeness(first) != Likeness::None
            || rest.len() > 1 && rest.iter().all(|name| is_number(name.as_str()))
        {
            return Err(doubt(line, first, &header_advice(first)));
        }
        let cause = format!(
            "{} is unlike the names below it, and was taken for a name; if it is a header, pass it to --column",
            quote(first)
        );
        self.warn(at(line, cause));
        Ok(())
    }
}

fn header_advice(text: &str) -> String {
    format!("a header; pass --column {}", quote(text))
}
