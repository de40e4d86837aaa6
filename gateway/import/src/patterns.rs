//! Tables of regular expressions, each with what a match means.

use regex::bytes::{RegexSet, RegexSetBuilder};

/// Each pattern must match the whole text. They work on bytes, so classes are ASCII.
pub struct Patterns<T> {
    set: RegexSet,
    meanings: Vec<T>,
}

impl<T: Copy> Patterns<T> {
    pub fn new(table: &[(&str, T)]) -> Self {
        let whole = table.iter().map(|(pattern, _)| format!("^(?:{pattern})$"));
        Self {
            set: RegexSetBuilder::new(whole)
                .unicode(false)
                .build()
                .expect("the patterns are constants, and the tests use them all"),
            meanings: table.iter().map(|&(_, meaning)| meaning).collect(),
        }
    }

    /// The meaning of the first pattern that matches.
    pub fn find(&self, text: &str) -> Option<T> {
        // This allocates nothing, and most text matches none.
        if !self.set.is_match(text.as_bytes()) {
            return None;
        }
        let first = self.set.matches(text.as_bytes()).iter().next()?;
        Some(self.meanings[first])
    }
}
