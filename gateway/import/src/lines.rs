//! Files with one name a line.

use std::sync::LazyLock;

use crate::cells::{filled_lines, is_comment, trim, unquote};
use crate::error::ImportError;
use crate::headers::{Likeness, likeness};
use crate::names::Names;
use crate::patterns::Patterns;
use crate::remarks::remark;
use crate::values;

/// How many lines a title is compared with.
const BELOW_TITLE: usize = 5;
const TABLE: &str = "a row of a table; pass --column with the header of the names, \
    or --column-number if there is no header";

/// A name may be like these. A file in which half the lines are, is not a list.
static LAYOUTS: LazyLock<Patterns<Option<&str>>> = LazyLock::new(|| {
    Patterns::new(&[
        // The subjects of identity providers.
        (
            r"(auth0|google-oauth2|google-apps|github|windowslive|waad|adfs|samlp|oidc|oauth2|okta|apple|facebook|linkedin|twitter)\|\S+",
            None,
        ),
        (r".*(\||│).*", Some(TABLE)),
        (
            r"[\w ]+( [:=]|:) .*",
            Some("a field of a record; export a table or CSV"),
        ),
        (
            r#".*  .*|.*" ".*"#,
            Some("columns set apart by spaces; export them as CSV"),
        ),
    ])
});

pub fn read(text: &str, names: &mut Names<'_>) -> Result<(), ImportError> {
    if names.options.verbatim {
        return filled_lines(text).try_for_each(|(line, text)| names.push(line, text));
    }
    // A spreadsheet pads rows with separators when any other column was ever used.
    let lines = filled_lines(text)
        .map(|(line, text)| (line, trim(text.trim_end_matches([',', ';', '\t', ' ']))))
        .filter(|(_, text)| !matches!(*text, "" | "\"\""));
    let (mut laid_out, mut first_laid_out, mut last) = (0, None, 0);
    for (line, text) in lines.clone() {
        let unquoted = unquote(text);
        let cell = unquoted.as_deref().unwrap_or(text);
        if unquoted.is_none() && !names.options.vouches_for(text) {
            check_bare(line, text, names)?;
            if let Some(Some(looks_like)) = LAYOUTS.find(text) {
                // `serial|site` is no header that --column could take.
                if names.so_far().is_empty() && likeness(text) == Likeness::Certain {
                    names.doubt(line, text, looks_like)?;
                }
                laid_out += 1;
                first_laid_out.get_or_insert((line, text, looks_like));
            }
        }
        names.check_not_header(line, cell)?;
        names.push(line, cell)?;
        last = line;
    }
    let count = names.so_far().len();
    if let Some((line, text, looks_like)) = first_laid_out
        && (2 * laid_out > count || 2 * laid_out == count && laid_out > 1)
    {
        names.doubt(line, text, looks_like)?;
    }
    if let [_, .., name] = names.so_far()
        && ["Total", "TOTAL", "Totals"].contains(&name.as_str())
    {
        names.doubt(last, name.as_str(), "a total; remove it")?;
    }
    check_title(lines, names)
}

fn check_bare(line: usize, text: &str, names: &Names<'_>) -> Result<(), ImportError> {
    let looks_like = if let Some(remark) = remark(text) {
        remark.advice()
    } else if text.contains([',', ';', '\t']) || text.starts_with("sep=") {
        "CSV; pass --column with the header of the names, or --column-number if there is no header"
    } else if is_comment(text) {
        values::stand_in(text).unwrap_or("a comment; remove it")
    } else if text.starts_with(['"', '\u{201c}']) {
        "a name in unmatched or unusual quotes; use \"straight\" ones or none"
    } else {
        return Ok(());
    };
    names.doubt(line, text, looks_like)
}

/// A first line of several words, set apart by a blank line from names that are not like it.
fn check_title<'a>(
    mut lines: impl Iterator<Item = (usize, &'a str)>,
    names: &Names<'_>,
) -> Result<(), ImportError> {
    let Some((line, first)) = lines.next() else {
        return Ok(());
    };
    let mut following = lines.take(BELOW_TITLE).peekable();
    let set_apart = following.peek().is_some_and(|&(next, _)| next > line + 1);
    let words = |text: &str| text.split_whitespace().count();
    if first.ends_with(':') || set_apart && following.all(|(_, name)| words(name) < words(first)) {
        names.doubt(line, names.so_far()[0].as_str(), "a title; remove it")?;
    }
    Ok(())
}
