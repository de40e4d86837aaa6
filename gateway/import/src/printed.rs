//! Tables that were printed for people to read, with a rule under the header: those of psql, mysql,
//! sqlite3, sqlplus, sqlcmd and PowerShell, and Markdown's.

use std::ops::Range;

use unicode_width::UnicodeWidthChar;

use crate::cells::{filled_lines, trim};
use crate::error::{ImportError, at};
use crate::headers::{self, Likeness, TOP_LINES, likeness, same};
use crate::names::Names;
use crate::options::{Column, Options};
use crate::remarks::{Remark, check_count, remark};
use rekey_text::quote;

const BARS: [char; 4] = ['|', '│', '┃', '║'];
/// Bounds the work for one line. sqlplus pads a line to 32,767 characters at most.
const MAX_LINE_BYTES: usize = 1 << 17;

pub struct Table<'a> {
    text: &'a str,
    /// The header's.
    line: usize,
    header: &'a str,
    cells: Vec<String>,
    columns: Columns,
    place: usize,
}

enum Columns {
    /// Bars stand between the cells, and in a frame also around them.
    Barred { framed: bool },
    /// The rule has a run of dashes for each column.
    Aligned(Vec<Range<usize>>),
}

/// The table that has the names, if the text is such a table.
pub fn find<'a>(text: &'a str, options: &Options<'_>) -> Result<Option<Table<'a>>, ImportError> {
    let top: Vec<_> = text.lines().take(TOP_LINES + 1).collect();
    let mut tables =
        (1..top.len()).filter_map(|line| Table::under(text, line, top[line - 1], top[line]));
    let table = match options.column {
        Some(Column::Number(_)) => return Ok(None),
        Some(Column::Header(wanted)) => {
            let wanted = trim(wanted);
            let Some(mut table) =
                tables.find(|table| table.cells.iter().any(|cell| same(cell, wanted)))
            else {
                return Ok(None);
            };
            table.place = headers::place(table.line, &table.cells, wanted)?;
            table
        }
        None => match tables.next() {
            Some(table) if !options.vouches_for(trim(top[table.line])) => table.sole_column()?,
            _ => return Ok(None),
        },
    };
    for (line, above) in filled_lines(text).take_while(|&(line, _)| line < table.line) {
        if remark(above) == Some(Remark::Failure) {
            return Err(refusal(line, above, Remark::Failure.advice()));
        }
    }
    // sqlplus folds a wide table, header and rows alike.
    if let [.., upper, rule] = top[..table.line - 1]
        && is_rule(rule)
        && !trim(upper).is_empty()
        && !table.is_framed()
    {
        return Err(at(table.line, FOLDED));
    }
    Ok(Some(table))
}

const FOLDED: &str = "a second header begins here: the rows are folded over several lines, \
    or there is another table; export the names alone, or CSV";

impl<'a> Table<'a> {
    fn under(text: &'a str, line: usize, header: &'a str, rule: &str) -> Option<Self> {
        if header.len().max(rule.len()) > MAX_LINE_BYTES
            || !is_rule(rule)
            || is_rule(header)
            || trim(header).is_empty()
            || remark(trim(header)).is_some()
        {
            return None;
        }
        let (columns, cells) = if header.contains(BARS) {
            let framed = trim(header).starts_with(BARS) && trim(header).ends_with(BARS);
            (Columns::Barred { framed }, between_bars(header, framed))
        } else {
            let runs: Vec<_> = words(rule, |_| 1).map(|(span, _)| span).collect();
            let cells = under_runs(header, &runs, display_width)?;
            let cells = cells.into_iter().map(|(_, cell)| cell.to_owned()).collect();
            (Columns::Aligned(runs), cells)
        };
        Some(Self {
            text,
            line,
            header: trim(header),
            cells,
            columns,
            place: 0,
        })
    }

    /// With no column named, nothing may be left out that could be a name.
    fn sole_column(self) -> Result<Self, ImportError> {
        let is_first = filled_lines(self.text)
            .take_while(|&(line, _)| line < self.line)
            .all(|(_, above)| is_rule(above) || remark(above).is_some());
        match &self.cells[..] {
            [header] if is_first && (self.is_framed() || likeness(header) != Likeness::None) => {
                Ok(self)
            }
            cells => Err(at(
                self.line,
                format!(
                    "this looks like the header of a table, with {}; pass --column with the header of the names, or remove the rule below it",
                    headers::listed(cells)
                ),
            )),
        }
    }

    fn is_framed(&self) -> bool {
        matches!(self.columns, Columns::Barred { framed: true })
    }

    pub fn read(&self, names: &mut Names<'_>) -> Result<(), ImportError> {
        // Rows since the last count. A table goes on only under its header, once it has ended.
        let (mut rows, mut ended) = (0, false);
        let (mut previous, mut after_row, mut after_rule) = (self.line + 1, false, false);
        for (line, raw) in (1..).zip(self.text.lines()).skip(self.line + 1) {
            let text = trim(raw);
            if text.is_empty() {
                continue;
            }
            if raw.len() > MAX_LINE_BYTES {
                return Err(at(
                    line,
                    format!("the row is longer than {MAX_LINE_BYTES} bytes"),
                ));
            }
            let set_apart = line > previous + 1 && after_row;
            let (follows_row, follows_rule) = (after_row, after_rule);
            (previous, after_row, after_rule) = (line, false, false);
            let is_whole_row = self.cells.len() > 1 && text.contains(BARS);
            if text.split_whitespace().eq(self.header.split_whitespace()) {
                ended = false;
            } else if is_rule(text) && !(is_whole_row && text.contains("- ") && follows_row) {
                if follows_row && !self.is_framed() {
                    return Err(at(line - 1, FOLDED));
                }
                // One frame has closed, and another opens.
                ended |= follows_rule;
                after_rule = true;
            } else if let Some(remark) = remark(text).filter(|_| {
                !is_whole_row
                    && !names
                        .options
                        .allowed
                        .iter()
                        .any(|name| name.as_str() == text)
            }) {
                match remark {
                    Remark::Count => check_count(line, text, std::mem::take(&mut rows))?,
                    Remark::Aside if ended || set_apart || !follows_row || self.is_framed() => {}
                    _ => return Err(refusal(line, text, remark.advice())),
                }
                ended = true;
            } else if ended || set_apart && matches!(self.columns, Columns::Aligned(_)) {
                let looks_like = "text below the table; remove it, or the gap above it";
                return Err(refusal(line, text, looks_like));
            } else {
                let cell = self.cell(line, raw)?;
                if self.cells.len() == 1
                    && !self.is_framed()
                    && cell.contains([',', ';', '\t', '|'])
                {
                    names.doubt(line, &cell, "several cells under one header")?;
                }
                names.push(line, &cell)?;
                rows += 1;
                after_row = true;
            }
        }
        Ok(())
    }

    fn cell(&self, line: usize, row: &str) -> Result<String, ImportError> {
        let cell = match &self.columns {
            &Columns::Barred { framed } => {
                let mut cells = between_bars(row, framed);
                let (expected, found) = (self.cells.len(), cells.len());
                if found != expected || framed && !row.contains(BARS) {
                    let header = self.line;
                    let cause = format!(
                        "the header on line {header} has {expected} cells between bars, and this row does not"
                    );
                    return Err(at(line, cause));
                }
                cells.swap_remove(self.place)
            }
            Columns::Aligned(runs) if runs.len() == 1 => trim(row).to_owned(),
            Columns::Aligned(runs) => {
                self.aligned_cell(row, runs)
                    .map(str::to_owned)
                    .ok_or_else(|| {
                        at(
                            line,
                            "the row does not line up with the header; export the table as CSV",
                        )
                    })?
            }
        };
        if cell.is_empty() {
            let header = quote(&self.cells[self.place]);
            return Err(at(line, format!("the cell under {header} is empty")));
        }
        Ok(cell)
    }

    /// Tools pad by characters, by their width on a screen, or by bytes. The cell is what every
    /// count gives that puts each cell against an edge of its column.
    fn aligned_cell<'r>(&self, row: &'r str, runs: &[Range<usize>]) -> Option<&'r str> {
        let counts: [fn(char) -> usize; 3] = [|_| 1, display_width, char::len_utf8];
        let mut readings = counts[..if row.is_ascii() { 1 } else { 3 }]
            .iter()
            .filter_map(|&count| {
                let cells = under_runs(row, runs, count)?;
                let at_an_edge = |((span, cell), run): (&(Range<usize>, &str), &Range<usize>)| {
                    cell.is_empty() || span.start == run.start || span.end == run.end
                };
                cells
                    .iter()
                    .zip(runs)
                    .all(at_an_edge)
                    .then(|| cells[self.place].1)
            });
        let first = readings.next()?;
        readings.all(|other| other == first).then_some(first)
    }
}

fn refusal(line: usize, text: &str, looks_like: &str) -> ImportError {
    at(line, format!("{} looks like {looks_like}", quote(text)))
}

fn is_rule(line: &str) -> bool {
    let is_stroke = |c: char| matches!(c, '-' | '=' | '─' | '━' | '═');
    let is_joint = |c: char| matches!(c, '+' | '|' | ':' | ' ' | '\t' | '\u{2500}'..='\u{257f}');
    line.chars().all(|c| is_stroke(c) || is_joint(c)) && line.matches(is_stroke).nth(1).is_some()
}

fn between_bars(row: &str, framed: bool) -> Vec<String> {
    let mut row = trim(row);
    if framed {
        row = row.strip_prefix(BARS).unwrap_or(row);
        row = row.strip_suffix(BARS).unwrap_or(row);
    }
    // Markdown writes a bar within a cell as `\|`.
    row.replace("\\|", "\n")
        .split(BARS)
        .map(|cell| trim(&cell.replace('\n', "|")).to_owned())
        .collect()
}

fn display_width(c: char) -> usize {
    c.width().unwrap_or(1)
}

/// Each word's positions on the screen, and its bytes in the line.
fn words(
    line: &str,
    count: fn(char) -> usize,
) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    let (mut position, mut start) = (0, None);
    line.char_indices()
        .chain([(line.len(), ' ')])
        .filter_map(move |(offset, c)| {
            let here = position;
            position += if c == '\t' { 8 - here % 8 } else { count(c) };
            if c == ' ' || c == '\t' {
                return start
                    .take()
                    .map(|(from, first)| (from..here, first..offset));
            }
            start.get_or_insert((here, offset));
            None
        })
}

/// The text of each column, with its positions. PowerShell's dashes are only as long as the header,
/// so a word between two runs goes on with the cell to its left. `None` if one spans two runs.
fn under_runs<'r>(
    row: &'r str,
    runs: &[Range<usize>],
    count: fn(char) -> usize,
) -> Option<Vec<(Range<usize>, &'r str)>> {
    let mut cells = vec![None::<(Range<usize>, Range<usize>)>; runs.len()];
    for (span, bytes) in words(row, count) {
        let column = runs
            .partition_point(|run| run.start < span.end)
            .saturating_sub(1);
        if column > 0 && span.start < runs[column - 1].end {
            return None;
        }
        let cell = cells[column].get_or_insert((span.clone(), bytes.clone()));
        (cell.0.end, cell.1.end) = (span.end, bytes.end);
    }
    let cells = cells.into_iter().map(Option::unwrap_or_default);
    Some(
        cells
            .map(|(span, bytes)| (span, trim(&row[bytes])))
            .collect(),
    )
}
