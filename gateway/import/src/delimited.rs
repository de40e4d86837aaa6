//! CSV files: finding the header and the separator, and reading one column.

use std::cmp::Reverse;

use crate::cells::{filled_lines, is_comment, is_number, shape, trim};
use crate::error::{ImportError, at};
use crate::headers::{self, TOP_LINES, same};
use crate::names::{NAME_ENCODING, Names, Source};
use crate::options::Column;
use crate::remarks::{Remark, check_count, remark};
use crate::rows::{Row, Rows};
use crate::values;
use rekey_text::quote;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far a row is followed to see whether it is the header.
const MAX_HEADER_BYTES: usize = 1 << 20;

/// The row that the others must be like: the header or, if there is none, the first.
struct Model {
    line: usize,
    /// The offset where it begins.
    start: usize,
    separator: u8,
    cells: Vec<String>,
}

pub fn read(text: &str, column: Column<'_>, names: &mut Names<'_>) -> Result<(), ImportError> {
    if filled_lines(text).next().is_none() {
        return Ok(());
    }
    let separators = match names.source {
        Source::Workbook => &SEPARATORS[..1],
        _ => &SEPARATORS,
    };
    let (model, place) = match column {
        Column::Header(wanted) => {
            let header = find_header(text, trim(wanted), separators).map_err(|mut error| {
                if names.source == Source::UnknownCodePage && !wanted.is_ascii() {
                    error.cause = format!("the file is not UTF-8; {NAME_ENCODING}");
                }
                error
            })?;
            let place = headers::place(header.line, &header.cells, trim(wanted))?;
            (header, place)
        }
        Column::Number(number) => (find_first_row(text, separators)?, number.get() - 1),
    };
    let mut rows = Rows::new(&text[model.start..], model.line, model.separator);
    let mut table = Table {
        has_header: matches!(column, Column::Header(_)),
        width: model.width(),
        model,
        place,
        counted: 0,
        marks: Marks::default(),
    };
    while let Some(row) = rows.next()? {
        table.take(&row, names)?;
    }
    table.marks.check()
}

/// Whether [`read`] would find the header in a workbook's sheet.
pub fn sheet_has_header(text: &str, wanted: &str) -> bool {
    find_header(text, trim(wanted), &SEPARATORS[..1]).is_ok()
}

struct Table {
    model: Model,
    has_header: bool,
    /// The model's filled cells.
    width: usize,
    place: usize,
    /// The names that a line such as `(3 rows)` has accounted for.
    counted: usize,
    marks: Marks,
}

impl Table {
    fn take(&mut self, row: &Row<'_>, names: &mut Names<'_>) -> Result<(), ImportError> {
        let Some(last_filled) = row.cells().rposition(|cell| !cell.is_empty()) else {
            return Ok(());
        };
        if self.is_header(row) || self.is_rule(row, names) {
            return Ok(());
        }
        let (found, expected) = (row.len(), self.model.cells.len());
        if last_filled == 0
            && let first = row.cell(0)
            && !is_comment(&first)
            && let Some(remark) = remark(&first)
            && (expected > 1 && found == 1 || !names.options.vouches_for(&first))
        {
            if remark == Remark::Count {
                let rows = names.so_far().len() - self.counted;
                self.counted += rows;
                return check_count(row.line, &first, rows);
            }
            if found > 1 || expected == 1 {
                names.doubt(row.line, &first, remark.advice())?;
            }
        }
        let fits = found > self.place && found == expected;
        let vouched = found > self.place && names.options.vouches_for(&row.cell(self.place));
        if !vouched {
            self.marks.note(row, fits && self.place > 0)?;
        }
        // Some code pages use the byte of `|` within characters.
        let exact = !self.has_header
            || names.source == Source::UnknownCodePage && self.model.separator == b'|';
        if last_filled >= expected
            || found <= self.place
            || found == 1 && self.width > 1
            || exact && found < expected
        {
            return Err(self.misfit(row));
        }
        let cell = row.cell(self.place);
        if cell.is_empty() {
            let cause = match self.has_header {
                true => format!(
                    "the cell under {} is empty",
                    quote(&self.model.cells[self.place])
                ),
                false => format!("cell {} is empty", self.place + 1),
            };
            return Err(at(row.line, cause));
        }
        if self.is_total(row, &cell, names) {
            names.doubt(row.line, &cell, "part of a row of totals; remove the row")?;
        }
        if expected == 1
            && !row.raw.contains('"')
            && cell.bytes().any(|byte| SEPARATORS.contains(&byte))
        {
            let looks_like = "several cells under one header; put it in quotes";
            names.doubt(row.line, &cell, looks_like)?;
        }
        if !self.has_header {
            names.check_not_header(row.line, &cell)?;
        }
        names.push(row.line, &cell)
    }

    fn is_header(&self, row: &Row<'_>) -> bool {
        self.has_header && row.cells().eq(self.model.cells.iter().map(String::as_str))
    }

    /// sqlcmd underlines its header, whatever the separator.
    fn is_rule(&self, row: &Row<'_>, names: &Names<'_>) -> bool {
        self.has_header
            && row.line == self.model.line + 1
            && row.len() > 1
            && !names.options.verbatim
            && row
                .cells()
                .all(|cell| cell.len() > 1 && cell.bytes().all(|byte| byte == b'-'))
    }

    fn misfit(&self, row: &Row<'_>) -> ImportError {
        let (line, expected, found) = (self.model.line, self.model.cells.len(), row.len());
        let cause = if self.has_header {
            format!("the header on line {line} has {expected} cells, and this row {found}")
        } else if expected <= self.place {
            format!("there is no column {}: the row has {found}", self.place + 1)
        } else {
            format!("line {line} has {expected} cells, and this row {found}")
        };
        at(row.line, cause)
    }

    /// A site may be called Total. Beside that word, a total is a figure and not one more name.
    fn is_total(&self, row: &Row<'_>, cell: &str, names: &Names<'_>) -> bool {
        let is_last = || !row.rest.contains(char::is_alphanumeric);
        if says_total(cell) {
            return is_last();
        }
        if self.place == 0 || !says_total(&row.cell(0)) {
            return false;
        }
        let earlier = names.so_far();
        let unlike = earlier
            .last()
            .is_none_or(|name| shape(name.as_str()) != shape(cell));
        let adds_up = |figure: u128| {
            let numbers = earlier.iter().map(|name| name.as_str().parse::<u64>().ok());
            figure == earlier.len() as u128
                || numbers
                    .map(|number| number.map(u128::from))
                    .sum::<Option<u128>>()
                    == Some(figure)
        };
        let figure = cell.split(' ').next().unwrap_or_default();
        is_number(&figure.replace([',', '.'], ""))
            && (unlike || is_last() && cell.parse().is_ok_and(adds_up))
    }
}

fn says_total(cell: &str) -> bool {
    let word = cell.split([':', '(']).next().unwrap_or_default().trim();
    [
        "total",
        "totals",
        "subtotal",
        "grand total",
        "sum",
        "count",
        "summe",
        "gesamt",
    ]
    .iter()
    .any(|total| total.eq_ignore_ascii_case(word))
}

/// Tells rows that were commented out from a first column with values such as `#1` or `#ops`.
#[derive(Default)]
struct Marks {
    /// The first line that begins with `#` and a number.
    numbered: Option<usize>,
    /// The first other line that begins like a comment.
    worded: Option<usize>,
    any_unmarked: bool,
    any_bare_number: bool,
}

impl Marks {
    /// `may_be_data` if the row is whole, and its first cell is not the name.
    fn note(&mut self, row: &Row<'_>, may_be_data: bool) -> Result<(), ImportError> {
        let first = row.cell(0);
        if !is_comment(row.raw.trim_start_matches(' ')) {
            self.any_unmarked |= !is_comment(&first);
            self.any_bare_number |= is_number(&first);
        } else if first.len() > 1 && first.starts_with('#') && values::stand_in(&first).is_some() {
            // `#N/A` is a value, and is refused where it is the name.
        } else if !may_be_data {
            return Err(Self::comment(row.line));
        } else if first.strip_prefix('#').is_some_and(is_number) {
            self.numbered.get_or_insert(row.line);
        } else {
            self.worded.get_or_insert(row.line);
        }
        Ok(())
    }

    fn check(&self) -> Result<(), ImportError> {
        let worded = self.worded.filter(|_| self.any_unmarked);
        let numbered = self.numbered.filter(|_| self.any_bare_number);
        worded.or(numbered).map(Self::comment).map_or(Ok(()), Err)
    }

    fn comment(line: usize) -> ImportError {
        at(
            line,
            "the row looks like a comment; remove it, or put its first cell in quotes",
        )
    }
}

impl Model {
    /// The row that begins at an offset, if it can be read.
    fn at(
        text: &str,
        start: usize,
        line: usize,
        separator: u8,
    ) -> Result<Option<Self>, ImportError> {
        let mut end = text.len().min(start + MAX_HEADER_BYTES);
        while !text.is_char_boundary(end) {
            end -= 1;
        }
        let mut rows = Rows::new(&text[start..end], line, separator);
        Ok(rows.next()?.map(|row| Self {
            line,
            start,
            separator,
            cells: row.cells().map(String::from).collect(),
        }))
    }

    fn width(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

/// The number and the offset of each filled line at the top.
fn top_lines(text: &str) -> impl Iterator<Item = (usize, usize, &str)> {
    let mut end = 0;
    (1..)
        .zip(text.split_inclusive('\n'))
        .map(move |(line, content)| {
            end += content.len();
            (line, end - content.len(), trim(content))
        })
        .filter(|(_, _, content)| !content.is_empty())
}

fn find_header(text: &str, wanted: &str, separators: &[u8]) -> Result<Model, ImportError> {
    // The first line that has it, unless that is a title which happens to be the same word.
    let rank = |header: &Model| {
        (
            header.width() == 1,
            header.line,
            Reverse(header.cells.len()),
        )
    };
    let (mut best, mut widest, mut unreadable) = (None::<Model>, None::<Model>, None);
    for (line, start, _) in top_lines(text).take_while(|&(line, ..)| line <= TOP_LINES) {
        // Each line afresh, so that a stray quote in a title cannot swallow the header.
        for &separator in separators {
            match Model::at(text, start, line, separator) {
                Ok(Some(row)) if row.cells.iter().any(|cell| same(cell, wanted)) => {
                    best = best.into_iter().chain([row]).min_by_key(rank);
                }
                Ok(row) => {
                    widest = widest
                        .into_iter()
                        .chain(row)
                        .min_by_key(|row| Reverse(row.width()))
                }
                Err(error) => unreadable = unreadable.or(Some(error)),
            }
        }
        if best.as_ref().is_some_and(|header| header.width() > 1) {
            break;
        }
    }
    best.ok_or_else(|| match (widest, unreadable) {
        (widest, Some(error)) if widest.as_ref().is_none_or(|row| row.width() <= 1) => error,
        (Some(row), _) => headers::missing(row.line, &row.cells, wanted),
        (None, _) => headers::missing(1, &[""; 0], wanted),
    })
}

/// With no header to go by, the separator is the one that splits the top rows evenly.
fn find_first_row(text: &str, separators: &[u8]) -> Result<Model, ImportError> {
    let mut top = top_lines(text);
    let (mut line, mut start, content) = top.next().expect("the caller has seen a filled line");
    let mut separators = separators;
    if let Some(declared) = text[start..]
        .strip_prefix("sep=")
        .filter(|_| content.len() <= 5)
        && let Some(place) = SEPARATORS
            .iter()
            .position(|&one| declared.as_bytes()[0] == one)
        && let Some((next_line, next_start, _)) = top.next()
    {
        (line, start, separators) = (next_line, next_start, &SEPARATORS[place..=place]);
    }
    let is_even = |first: &Model| {
        let mut rows = Rows::new(&text[start..], line, first.separator);
        (0..TOP_LINES).all(|_| match rows.next() {
            Ok(Some(row)) => row.len() == first.cells.len() || trim(row.raw).is_empty(),
            Ok(None) => true,
            Err(_) => false,
        })
    };
    let mut candidates = Vec::new();
    for &separator in separators {
        candidates.extend(Model::at(text, start, line, separator)?);
    }
    let splits_evenly = |first: &Model| first.cells.len() > 1 && is_even(first);
    if candidates
        .iter()
        .filter(|first| splits_evenly(first))
        .count()
        > 1
    {
        let cause = "more than one of , ; | and tab could be the separator; \
            name it on a first line such as sep=;";
        return Err(at(line, cause));
    }
    candidates
        .into_iter()
        .min_by_key(|first| (!splits_evenly(first), Reverse(first.cells.len())))
        .ok_or_else(|| at(line, "the file holds no names"))
}
