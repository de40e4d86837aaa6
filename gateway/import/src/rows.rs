//! Splits CSV into rows and cells, in memory that does not grow with the number of cells.

use std::borrow::Cow;

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use crate::cells::bare;
use crate::error::{ImportError, at};

/// Four times what a spreadsheet has.
pub const MAX_CELLS: usize = 1 << 16;

/// The rows of a text that ends with a newline.
pub struct Rows<'a> {
    rest: &'a str,
    line: usize,
    reader: Reader,
    cells: Vec<u8>,
    ends: Vec<usize>,
}

pub struct Row<'a> {
    pub line: usize,
    /// As it is in the file.
    pub raw: &'a str,
    /// What follows it.
    pub rest: &'a str,
    cells: &'a str,
    ends: &'a [usize],
}

impl<'a> Rows<'a> {
    /// `text` begins on `line`.
    pub fn new(text: &'a str, line: usize, separator: u8) -> Self {
        Self {
            rest: text,
            line,
            reader: ReaderBuilder::new().delimiter(separator).build(),
            cells: vec![0; 256],
            ends: vec![0; 16],
        }
    }

    pub fn next(&mut self) -> Result<Option<Row<'_>>, ImportError> {
        let text = self.rest.trim_start_matches('\n');
        let line = self.line + self.rest.len() - text.len();
        let (mut read, mut written, mut count) = (0, 0, 0);
        loop {
            let (result, more_read, more_written, more_cells) = self.reader.read_record(
                &text.as_bytes()[read..],
                &mut self.cells[written..],
                &mut self.ends[count..],
            );
            read += more_read;
            written += more_written;
            count += more_cells;
            match result {
                // The next call, with no input, ends a row whose quote is still open.
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::OutputFull => self.cells.resize(2 * written, 0),
                ReadRecordResult::OutputEndsFull if count < MAX_CELLS => {
                    self.ends.resize(2 * count, 0);
                }
                ReadRecordResult::OutputEndsFull => {
                    return Err(at(line, format!("the row has more than {MAX_CELLS} cells")));
                }
                ReadRecordResult::Record => break,
                ReadRecordResult::End => return Ok(None),
            }
        }
        let (raw, rest) = text.split_at(read);
        (self.rest, self.line) = (rest, line + raw.matches('\n').count());
        let row = Row {
            line,
            raw,
            rest,
            cells: str::from_utf8(&self.cells[..written]).expect("only ASCII was taken out"),
            ends: &self.ends[..count],
        };
        if self.line > line + 1 || row.cells.ends_with('\n') {
            row.check_quotes()?;
        }
        Ok(Some(row))
    }
}

impl<'a> Row<'a> {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn cell(&self, place: usize) -> Cow<'a, str> {
        bare(self.untrimmed(place))
    }

    pub fn cells(&self) -> impl DoubleEndedIterator<Item = Cow<'a, str>> + ExactSizeIterator {
        (0..self.len()).map(|place| self.cell(place))
    }

    fn untrimmed(&self, place: usize) -> &'a str {
        let start = place.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.cells[start..self.ends[place]]
    }

    /// The library lets an open quote run on, over the rows below it.
    fn check_quotes(&self) -> Result<(), ImportError> {
        let mut rest = self.raw;
        for cell in (0..self.len()).map(|place| self.untrimmed(place)) {
            if cell.contains('\n') {
                let closed = format!("\"{}\"", cell.replace('"', "\"\""));
                let open = || at(self.line, "a quote is opened in this row and not closed");
                rest = rest.split_once(&closed).ok_or_else(open)?.1;
            }
        }
        Ok(())
    }
}
