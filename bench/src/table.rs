//! A table as aligned Markdown, which reads in a terminal and can be pasted into the manual.

use std::fmt::{self, Display};

pub struct Table {
    title: String,
    /// The headings come first.
    rows: Vec<Vec<String>>,
    notes: Vec<String>,
}

impl Table {
    pub fn new(title: impl Display, headings: impl IntoIterator<Item: Display>) -> Self {
        Self {
            title: title.to_string(),
            rows: vec![texts(headings).collect()],
            notes: Vec::new(),
        }
    }

    /// Labels and values together are as many as the headings.
    pub fn row(
        &mut self,
        labels: impl IntoIterator<Item: Display>,
        values: impl IntoIterator<Item: Display>,
    ) {
        self.rows.push(texts(labels).chain(texts(values)).collect());
    }

    pub fn note(&mut self, text: impl Display) {
        self.notes.push(text.to_string());
    }

    /// Says how to read the cells that [`beside`] makes.
    pub fn note_the_marks(&mut self) {
        self.note("Cells are measured / published, and ≠ marks a difference.");
    }
}

/// A measured value beside the published one.
pub fn beside(measured: impl Display, published: impl Display, agree: bool) -> String {
    format!("{measured} / {published}{}", if agree { "" } else { " ≠" })
}

/// A measurement, to three significant figures or as a whole number.
pub fn figures(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0]
        .iter()
        .take_while(|&&limit| value < limit)
        .count();
    format!("{value:.decimals$}")
}

fn texts(cells: impl IntoIterator<Item: Display>) -> impl Iterator<Item = String> {
    cells.into_iter().map(|cell| cell.to_string())
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].chars().count())
                .max()
        };
        let widths: Vec<usize> = (0..self.rows[0].len()).filter_map(width).collect();
        let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
        writeln!(f, "### {}\n", self.title)?;
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        if !self.notes.is_empty() {
            writeln!(f, "\n{}", self.notes.join("\n"))?;
        }
        Ok(())
    }
}
