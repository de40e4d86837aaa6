//! Excel workbooks. A sheet is written out as CSV, a line for each row, and read as that.

use std::collections::HashSet;
use std::fmt::Display;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::num::NonZeroUsize;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Style, Xlsx};
use zip::ZipArchive;

use crate::cells::trim;
use crate::error::{ImportError, at};
use crate::names::{List, Names, Source, UNUSABLE};
use crate::options::{Column, MAX_BYTES, Options};
use crate::rows::MAX_CELLS;
use crate::{delimited, headers};
use rekey_text::{one_line, quote};

/// Far above the 32,767 characters that a cell can hold.
const MAX_ELEMENT_BYTES: u64 = 1 << 24;
/// From here on, a spreadsheet drops digits.
const LEAST_ROUNDED: f64 = 1e15;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

struct Sheet {
    name: String,
    csv: String,
    /// The first and the last that have anything in them.
    first_column: u32,
    last_column: u32,
}

pub fn read(bytes: &[u8], options: &Options<'_>) -> Result<List, ImportError> {
    let hides_rows = survey(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut names = Names::new(options, Source::Workbook);
    if let Some(sheet) = choose(&mut workbook, options)? {
        match options.column {
            Some(column) => delimited::read(&sheet.csv, column, &mut names)?,
            None if sheet.first_column < sheet.last_column => {
                let cause = format!(
                    "sheet {} has several columns; pass --column with the header of the names, \
                     or --column-number if there is no header",
                    quote(&sheet.name)
                );
                return Err(at(1, cause));
            }
            None => {
                let column = NonZeroUsize::MIN.saturating_add(sheet.last_column as usize);
                delimited::read(&sheet.csv, Column::Number(column), &mut names)?;
            }
        }
    }
    if hides_rows {
        names.warn(at(
            1,
            "the workbook has hidden or filtered rows, which are read like any other",
        ));
    }
    names.finish()
}

/// Unpacks everything once without keeping it, since the library trusts what an archive says of its
/// size. Returns whether any row is hidden, which the library does not tell.
fn survey(bytes: &[u8]) -> Result<bool, ImportError> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    let (mut unpacked, mut hides_rows, mut element) = (0, false, Vec::new());
    for index in 0..archive.len() {
        let mut part = BufReader::new(archive.by_index(index).map_err(unreadable)?);
        loop {
            element.clear();
            let read = (&mut part)
                .take(MAX_ELEMENT_BYTES)
                .read_until(b'<', &mut element);
            unpacked += read.map_err(unreadable)? as u64;
            if unpacked > MAX_BYTES {
                return Err(too_large());
            }
            if element.is_empty() {
                break;
            }
            hides_rows |= element.starts_with(b"row ")
                && str::from_utf8(&element).is_ok_and(|row| {
                    row.contains(" hidden=\"1\"") || row.contains(" hidden=\"true\"")
                });
        }
    }
    Ok(hides_rows)
}

/// The sheet that is named, or else the only visible one that could be meant.
fn choose(
    workbook: &mut Workbook<'_>,
    options: &Options<'_>,
) -> Result<Option<Sheet>, ImportError> {
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let all: Vec<_> = sheets.iter().map(|sheet| sheet.name.as_str()).collect();
    let mut room = MAX_BYTES as usize;
    if let Some(wanted) = options.sheet {
        let name = all
            .iter()
            .find(|name| **name == wanted || headers::same(name, wanted));
        let missing = || {
            at(
                1,
                format!(
                    "no sheet {} (there are {})",
                    quote(wanted),
                    headers::listed(&all)
                ),
            )
        };
        return write_out(workbook, name.ok_or_else(missing)?, &mut room).map(Some);
    }
    let mut filled = Vec::new();
    for sheet in sheets
        .iter()
        .filter(|sheet| sheet.visible == SheetVisible::Visible)
    {
        filled.push(write_out(workbook, &sheet.name, &mut room)?);
    }
    filled.retain(|sheet| !trim(&sheet.csv).is_empty());
    if let Some(Column::Header(wanted)) = options.column
        && filled
            .iter()
            .any(|sheet| delimited::sheet_has_header(&sheet.csv, wanted))
    {
        filled.retain(|sheet| delimited::sheet_has_header(&sheet.csv, wanted));
    }
    if filled.len() > 1 {
        let names: Vec<_> = filled.iter().map(|sheet| &sheet.name).collect();
        let cause = format!(
            "several sheets could be meant ({}); pass --sheet",
            headers::listed(&names)
        );
        return Err(at(1, cause));
    }
    Ok(filled.pop())
}

/// `room` is how many more bytes of CSV may be made: a few cells can span a vast sheet.
fn write_out(
    workbook: &mut Workbook<'_>,
    name: &str,
    room: &mut usize,
) -> Result<Sheet, ImportError> {
    let (mut first, mut last, mut uncomputed) = (u32::MAX, 0, HashSet::new());
    let mut cells = workbook.worksheet_cells_reader(name).map_err(unreadable)?;
    while let Some(cell) = cells
        .next_cell_with_formula_metadata()
        .map_err(unreadable)?
    {
        if cell.value == DataRef::Empty && (cell.formula.is_none() || !uncomputed.insert(cell.pos))
        {
            continue;
        }
        (first, last) = (first.min(cell.pos.1), last.max(cell.pos.1));
    }
    drop(cells);
    if last as usize >= MAX_CELLS {
        return Err(too_large());
    }
    let (mut csv, mut row, mut column, mut previous) = (String::new(), 0, 0, None);
    let commas = |csv: &mut String, count: u32| csv.extend((0..count).map(|_| ','));
    let mut cells = workbook.worksheet_cells_reader(name).map_err(unreadable)?;
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let position = cell.get_position();
        let text = match cell.get_value() {
            DataRef::Empty if uncomputed.contains(&position) => {
                format!(
                    "{UNUSABLE}the cell's formula has no saved result; open the workbook and save it again"
                )
            }
            DataRef::Empty => continue,
            value => shown(value, cells.styles().get(style)),
        };
        if previous.replace(position) >= Some(position) {
            return Err(unreadable("its cells are out of order"));
        }
        if csv.len() + text.len() + (position.0 - row) as usize > *room {
            return Err(too_large());
        }
        if position.0 > row {
            commas(&mut csv, last - column);
            csv.extend((row..position.0).map(|_| '\n'));
            (row, column) = (position.0, 0);
        }
        commas(&mut csv, position.1.saturating_sub(column));
        column = position.1.min(last);
        // A line break becomes other white space that no name may hold, so that rows stay lines.
        let text = text.replace('"', "\"\"").replace(['\n', '\r'], "\x0b");
        csv.extend(["\"", &text, "\""]);
    }
    commas(&mut csv, last - column);
    csv.push('\n');
    *room = room.saturating_sub(csv.len());
    Ok(Sheet {
        name: name.to_owned(),
        csv,
        first_column: first,
        last_column: last,
    })
}

/// A value as the spreadsheet shows it, or why that is no name.
fn shown(value: &DataRef<'_>, style: Option<&Style>) -> String {
    let format = style.and_then(|style| style.number_format.as_ref());
    let format = format.map_or("General", |format| &format.format_code);
    let cause = match *value {
        DataRef::String(ref text) => return text.clone(),
        DataRef::SharedString(text) => return text.to_owned(),
        DataRef::Empty => return String::new(),
        DataRef::Bool(truth) => return truth.to_string().to_uppercase(),
        DataRef::Int(number) => return shown(&DataRef::Float(number as f64), style),
        DataRef::Float(number) if number.abs() >= LEAST_ROUNDED => {
            "a number that the spreadsheet has rounded to 15 digits".to_owned()
        }
        DataRef::Float(number) if number.fract() != 0.0 => format!("the fraction {number}"),
        DataRef::Float(number) if format == "@" || format.eq_ignore_ascii_case("General") => {
            return number.to_string();
        }
        DataRef::Float(number) if format.len() < 256 && format.bytes().all(|byte| byte == b'0') => {
            return format!("{number:0width$}", width = format.len());
        }
        DataRef::Float(number) => {
            format!("the number {number}, shown in the format {}", quote(format))
        }
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
            "a date or a time".to_owned()
        }
        DataRef::Error(ref error) => {
            return format!(
                "{UNUSABLE}the cell holds the spreadsheet's error {}",
                quote(&error.to_string())
            );
        }
    };
    format!(
        "{UNUSABLE}the cell holds {cause}; format the column as text, and enter the names again"
    )
}

fn too_large() -> ImportError {
    at(
        1,
        format!(
            "the workbook unpacks to more than the limit of {} MiB",
            MAX_BYTES >> 20
        ),
    )
}

fn unreadable(cause: impl Display) -> ImportError {
    let cause = cause.to_string();
    at(
        1,
        format!(
            "this archive is not a whole .xlsx workbook ({}); save the list as .xlsx or CSV",
            one_line(&cause)
        ),
    )
}
