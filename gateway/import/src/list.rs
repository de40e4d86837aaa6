//! Files with one name a line.

use rekey_text::quote;
use rekey_wire::MemberName;

use super::{ImportError, at, cell_name, filled_lines, is_comment, trim, unquote};

/// How many lines from the top a header or a title is looked for.
const TOP_LINES: usize = 5;
const HEADERS: [&str; 12] = [
    "name",
    "member",
    "member name",
    "user",
    "username",
    "user name",
    "id",
    "device",
    "host",
    "hostname",
    "email",
    "e-mail",
];

pub fn read(text: &str) -> Result<Vec<MemberName>, ImportError> {
    // A spreadsheet pads rows with separators when any other column was ever used.
    let lines = filled_lines(text)
        .map(|(line, text)| (line, trim(text.trim_end_matches([',', ';', '\t', ' ']))))
        .filter(|(_, text)| !matches!(*text, "" | "\"\""));
    let mut names = Vec::new();
    for (line, text) in lines.clone() {
        let unquoted = unquote(text);
        let cell = unquoted.as_deref().unwrap_or(text);
        if names.len() < TOP_LINES && is_header(cell) {
            return Err(doubt(
                line,
                cell,
                &format!("a header; pass --column {}", quote(cell)),
            ));
        }
        if unquoted.is_none() {
            check_bare(line, text)?;
        }
        names.push(cell_name(line, cell)?);
    }
    check_title(lines)?;
    Ok(names)
}

fn is_header(cell: &str) -> bool {
    let word = cell.trim_end_matches(':').to_lowercase().replace('_', " ");
    HEADERS.contains(&word.strip_suffix('s').unwrap_or(&word))
}

fn check_bare(line: usize, text: &str) -> Result<(), ImportError> {
    let looks_like = if text.contains([',', ';', '\t']) {
        "CSV; pass --column with the header of the names, or put this name in quotes"
    } else if is_comment(text) {
        "a comment; remove it"
    } else if text.starts_with(['"', '\u{201c}']) || text.starts_with('\'') && text.ends_with('\'')
    {
        "a name in unmatched or unusual quotes; use \"straight\" ones or none"
    } else if text.starts_with("sep=") {
        "CSV; pass --column with the header of the names"
    } else {
        return Ok(());
    };
    Err(doubt(line, text, looks_like))
}

/// A first line of several words, set apart by a blank line from names that are not like it.
fn check_title<'a>(
    mut lines: impl Iterator<Item = (usize, &'a str)> + Clone,
) -> Result<(), ImportError> {
    let Some((line, first)) = lines.next() else {
        return Ok(());
    };
    let mut following = lines.take(TOP_LINES).peekable();
    let set_apart = following.peek().is_some_and(|&(next, _)| next > line + 1);
    let words = |text: &str| text.split_whitespace().count();
    if first.ends_with(':') || set_apart && following.all(|(_, name)| words(name) < words(first)) {
        return Err(doubt(line, first, "a title; remove it"));
    }
    Ok(())
}

fn doubt(line: usize, text: &str, looks_like: &str) -> ImportError {
    at(
        line,
        format!(
            "{} looks like {looks_like} (or pass --verbatim if every line is a name)",
            quote(text)
        ),
    )
}
