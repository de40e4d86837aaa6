//! The flags that say how to read a list of members, and reading it.

use std::io;
use std::num::NonZeroUsize;
use std::path::Path;

use rekey_import::{Column, Encoding, MAX_BYTES, Options};
use rekey_text::files;
use rekey_wire::MemberName;

use super::output::remark;
use crate::failure::Failure;

#[derive(Debug, clap::Args)]
pub struct ListOptions {
    /// Take the column under this header; in JSON, this key
    #[arg(long, value_name = "HEADER")]
    column: Option<String>,
    /// Take this column, counted from 1, of a table that has no header
    #[arg(long, value_name = "N", conflicts_with = "column")]
    column_number: Option<NonZeroUsize>,
    /// The sheet of a workbook, if several could be meant
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The code page of text that is not Unicode, such as windows-1252
    #[arg(long, value_name = "LABEL")]
    encoding: Option<Encoding>,
    /// Take this for a name, though it looks like something else. It can be repeated
    #[arg(long, value_name = "NAME", allow_hyphen_values = true, value_parser = MemberName::normalised)]
    allow: Vec<MemberName>,
    /// Take each line, or each cell of the column, for a name, whatever it looks like
    #[arg(long)]
    verbatim: bool,
}

impl ListOptions {
    /// The names in a file, or on standard input for `-`. There is at least one.
    pub fn read(&self, path: &Path) -> Result<Vec<MemberName>, Failure> {
        read(path, &self.options())
    }

    /// As [`Self::read`], but there may be none.
    pub fn read_or_empty(&self, path: &Path) -> Result<Vec<MemberName>, Failure> {
        read(
            path,
            &Options {
                may_be_empty: true,
                ..self.options()
            },
        )
    }

    fn options(&self) -> Options<'_> {
        let header = self.column.as_deref().map(Column::Header);
        Options {
            column: header.or(self.column_number.map(Column::Number)),
            sheet: self.sheet.as_deref(),
            encoding: self.encoding,
            verbatim: self.verbatim,
            allowed: &self.allow,
            may_be_empty: false,
        }
    }
}

fn read(path: &Path, options: &Options<'_>) -> Result<Vec<MemberName>, Failure> {
    let (path, bytes) = if path == Path::new("-") {
        let bytes = files::read_into(Vec::new(), io::stdin(), MAX_BYTES);
        (Path::new("standard input"), bytes)
    } else {
        (path, files::read(path, MAX_BYTES))
    };
    let path = path.display();
    let bytes = bytes.map_err(|cause| Failure::input(format!("{path}: {cause}")))?;
    let list = rekey_import::read(bytes, options).map_err(|error| {
        Failure::input(format!(
            "{path}:{}: {}; nothing was imported",
            error.line, error.cause
        ))
    })?;
    for warning in list.warnings {
        remark(&format!(
            "warning: {path}:{}: {}",
            warning.line, warning.cause
        ));
    }
    Ok(list.names)
}
