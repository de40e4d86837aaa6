//! Text on its way in, as editors and spreadsheets save it, and on its way out to a log or terminal.

use std::borrow::Cow;

/// Why bytes are not text.
#[derive(Debug, PartialEq, Eq)]
pub struct NotText {
    pub line: usize,
    pub cause: String,
    /// Whether it could be text in a legacy code page.
    pub code_page: bool,
}

/// Decodes UTF-8, UTF-16 or UTF-32 into text with `\n` line endings and no byte-order marks.
/// Code pages cannot be told apart, so they are refused rather than guessed.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err(after(
                "",
                "this is a workbook or an archive, not text; save it as CSV",
            ));
        }
        [0x1f, 0x8b, ..] => return Err(after("", "this file is compressed; gunzip it first")),
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?.into(),
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes)?.into(),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes)?.into(),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes)?.into(),
        _ => Cow::Borrowed(utf8(bytes)?),
    };
    Ok(tidy(&text))
}

/// The line, counted from 1, of a byte offset.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1
}

/// Escapes whatever could start a new line, move the cursor or turn the text around.
pub fn one_line(text: &str) -> Cow<'_, str> {
    let unsafe_to_show =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_to_show) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if unsafe_to_show(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

/// Quotes a user's value for a message, cut short if it is long.
pub fn quote(value: &str) -> String {
    match value.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &value[..end]),
        None => format!("{value:?}"),
    }
}

fn tidy(text: &str) -> String {
    // Files that were joined have marks in the middle, and DOS programs end with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    let mut tidy = text.to_owned();
    for ending in ["\r\r\n", "\r\n", "\r", "\n\u{feff}"] {
        if tidy.contains(ending) {
            tidy = tidy.replace(ending, "\n");
        }
    }
    tidy
}

fn utf8(bytes: &[u8]) -> Result<&str, NotText> {
    let Some(first) = bytes.utf8_chunks().next() else {
        return Ok("");
    };
    match first.invalid() {
        [] => Ok(first.valid()),
        [byte, ..] => Err(NotText {
            code_page: true,
            ..after(
                first.valid(),
                format!("byte 0x{byte:02X} is not UTF-8; save the file with the encoding UTF-8"),
            )
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    gather(characters.map(Result::ok), rest, "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    gather(
        units.iter().map(|&bytes| char::from_u32(unit(bytes))),
        rest,
        "UTF-32",
    )
}

fn gather(
    characters: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &str,
) -> Result<String, NotText> {
    let mut text = String::new();
    for character in characters.chain(rest.first().map(|_| None)) {
        let Some(character) = character else {
            let cause =
                format!("the file starts as {encoding} but is damaged here; save it as UTF-8");
            return Err(after(&text, cause));
        };
        text.push(character);
    }
    Ok(text)
}

fn after(good: &str, cause: impl Into<String>) -> NotText {
    NotText {
        line: line_at(&tidy(good), usize::MAX),
        cause: cause.into(),
        code_page: false,
    }
}
