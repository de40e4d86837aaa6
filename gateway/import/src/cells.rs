//! Taking off what surrounds a name.

use std::borrow::Cow;

/// The lines that are not blank, trimmed, with their numbers.
pub fn filled_lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    (1..)
        .zip(text.lines().map(trim))
        .filter(|(_, line)| !line.is_empty())
}

/// Also drops the invisible marks that come along when a name is pasted from a web page.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(
                c,
                '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{feff}'
            )
    })
}

/// The text inside `"..."`, or inside the `="..."` that keeps a spreadsheet from seeing a number.
pub fn unquote(cell: &str) -> Option<String> {
    let inner = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')?
        .strip_suffix('"')?;
    (!inner.replace("\"\"", "").contains('"'))
        .then(|| trim(&inner.replace("\"\"", "\"")).to_owned())
}

/// Trimmed, and without its quotes if it has any.
pub fn bare(cell: &str) -> Cow<'_, str> {
    let cell = trim(cell);
    unquote(cell).map_or(cell.into(), Cow::from)
}

pub fn is_comment(line: &str) -> bool {
    ["#", "//", "```", "-- ", "/*"]
        .iter()
        .any(|mark| line.starts_with(mark))
}

pub fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The same for names that one scheme has made: `A-999` for `M-001`.
pub fn shape(text: &str) -> String {
    text.chars()
        .map(|c| match c {
            '0'..='9' => '9',
            _ if c.is_uppercase() => 'A',
            _ if c.is_alphabetic() => 'a',
            _ => c,
        })
        .collect()
}
