//! CSV files: finding the header and the separator, and reading one column.

use csv::{ReaderBuilder, StringRecord};
use rekey_text::quote;
use rekey_wire::MemberName;

use super::{ImportError, at, cell_name, filled_lines, is_comment, trim, unquote};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How many lines from the top the header is looked for.
const TOP_LINES: usize = 50;

struct Header {
    line: usize,
    /// The offset and the line where the rows begin.
    end: (usize, usize),
    separator: u8,
    cells: Vec<String>,
}

pub fn read(text: &str, wanted: &str) -> Result<Vec<MemberName>, ImportError> {
    let header = find_header(text, trim(wanted))?;
    let column = header.column(trim(wanted))?;
    let mut rows = Rows::new(text, header.end.0, header.end.1, header.separator);
    let mut names = Vec::new();
    while let Some(row) = rows.next()? {
        let cells = row.cells;
        if cells.iter().all(|cell| cell.is_empty()) || cells == header.cells {
            continue;
        }
        if is_comment(trim(row.raw)) {
            let cause = "the row looks like a comment; remove it, or put its first cell in quotes";
            return Err(at(row.line, cause));
        }
        let filled = cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1);
        let (found, expected) = (cells.len(), header.cells.len());
        if filled > expected || found <= column || found == 1 && header.width() > 1 {
            let cause = format!(
                "the header on line {} has {expected} cells, and this row {found}",
                header.line
            );
            return Err(at(row.line, cause));
        }
        let cell = cells[column].as_str();
        if cell.is_empty() {
            return Err(at(
                row.line,
                format!("the cell under {} is empty", quote(&header.cells[column])),
            ));
        }
        if is_total(&cells[0]) && rows.only_blanks_left() {
            return Err(at(
                row.line,
                format!(
                    "the row {} looks like a total, not a member; remove it",
                    quote(&cells[0])
                ),
            ));
        }
        if expected == 1
            && !row.raw.contains('"')
            && cell.bytes().any(|byte| SEPARATORS.contains(&byte))
        {
            return Err(at(
                row.line,
                format!(
                    "{} looks like several cells under one header; put it in quotes",
                    quote(cell)
                ),
            ));
        }
        names.push(cell_name(row.line, cell)?);
    }
    Ok(names)
}

fn find_header(text: &str, wanted: &str) -> Result<Header, ImportError> {
    let mut candidates = Vec::new();
    let mut start = 0;
    for (line, content) in (1..).zip(text.split_inclusive('\n')).take(TOP_LINES) {
        // Each line afresh, so that a stray quote in a title cannot swallow the header.
        for separator in SEPARATORS.into_iter().filter(|_| !trim(content).is_empty()) {
            let mut rows = Rows::new(text, start, line, separator);
            if let Ok(Some(row)) = rows.next() {
                candidates.push(Header {
                    line,
                    end: (rows.offset(), rows.line),
                    separator,
                    cells: row.cells,
                });
            }
        }
        start += content.len();
    }
    let has_it = |header: &Header| header.cells.iter().any(|cell| same(cell, wanted));
    // The first line that has it, unless that is a title which happens to be the same word.
    let rank = |header: &Header| {
        (
            header.width() == 1,
            header.line,
            std::cmp::Reverse(header.cells.len()),
        )
    };
    let widest = candidates
        .iter()
        .min_by_key(|header| std::cmp::Reverse(header.width()));
    let missing = match widest {
        Some(Header { line, cells, .. }) => {
            let found: Vec<_> = cells.iter().take(20).map(|cell| quote(cell)).collect();
            at(
                *line,
                format!(
                    "no header {} in the first {TOP_LINES} lines (this one has {})",
                    quote(wanted),
                    found.join(", ")
                ),
            )
        }
        None if filled_lines(text).next().is_none() => at(1, "the file holds no names"),
        None => at(
            1,
            format!("no header {} in the first {TOP_LINES} lines", quote(wanted)),
        ),
    };
    candidates
        .into_iter()
        .filter(has_it)
        .min_by_key(rank)
        .ok_or(missing)
}

impl Header {
    fn width(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// An exact match counts before one in another case.
    fn column(&self, wanted: &str) -> Result<usize, ImportError> {
        let places = |matches: fn(&str, &str) -> bool| -> Vec<usize> {
            (0..self.cells.len())
                .filter(|&place| matches(&self.cells[place], wanted))
                .collect()
        };
        match (&places(|a, b| a == b)[..], &places(same)[..]) {
            (&[place], _) | (_, &[place]) => Ok(place),
            _ => Err(at(
                self.line,
                format!("more than one column has the header {}", quote(wanted)),
            )),
        }
    }
}

fn same(cell: &str, wanted: &str) -> bool {
    let fold = |text: &str| {
        let text = text
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .to_lowercase();
        MemberName::normalised(&text).ok()
    };
    fold(cell).is_some_and(|cell| Some(cell) == fold(wanted))
}

fn is_total(cell: &str) -> bool {
    let word = cell.split([':', '(']).next().unwrap_or_default().trim();
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|total| total.eq_ignore_ascii_case(word))
}

/// The rows of a text that ends with a newline.
struct Rows<'a> {
    text: &'a str,
    start: usize,
    line: usize,
    reader: csv::Reader<&'a [u8]>,
    record: StringRecord,
}

struct Row<'a> {
    line: usize,
    raw: &'a str,
    cells: Vec<String>,
}

impl<'a> Rows<'a> {
    /// Reads from the offset `start`, which is on `line`.
    fn new(text: &'a str, start: usize, line: usize, separator: u8) -> Self {
        let reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(separator)
            .from_reader(&text.as_bytes()[start..]);
        Self {
            text,
            start,
            line,
            reader,
            record: StringRecord::new(),
        }
    }

    fn offset(&self) -> usize {
        self.start + self.reader.position().byte() as usize
    }

    fn only_blanks_left(&self) -> bool {
        !self.text[self.offset()..].contains(char::is_alphanumeric)
    }

    fn next(&mut self) -> Result<Option<Row<'a>>, ImportError> {
        let from = self.offset();
        if !self
            .reader
            .read_record(&mut self.record)
            .map_err(|cause| at(self.line, cause.to_string()))?
        {
            return Ok(None);
        }
        let with_blanks = &self.text[from..self.offset()];
        let raw = with_blanks.trim_start_matches('\n');
        let line = self.line + with_blanks.len() - raw.len();
        self.line = line + raw.matches('\n').count();
        // The library lets an open quote run on, over the rows below it.
        let closed = |cell: &str| raw.contains(&format!("\"{}\"", cell.replace('"', "\"\"")));
        if !self
            .record
            .iter()
            .filter(|cell| cell.contains('\n'))
            .all(closed)
        {
            return Err(at(line, "a quote is opened in this row and not closed"));
        }
        let cells = self
            .record
            .iter()
            .map(trim)
            .map(|cell| unquote(cell).unwrap_or_else(|| cell.to_owned()));
        Ok(Some(Row {
            line,
            raw,
            cells: cells.collect(),
        }))
    }
}
