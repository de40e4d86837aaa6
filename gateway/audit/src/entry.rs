//! One audit line, read out of whatever a log's keeper has put around it.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::TARGET;

/// How an audit line in the text format begins, after its time and level.
const TEXT_START: &str = "audit who=\"";
/// Where the journal, Docker and log shippers put the line that they wrap in JSON.
const WRAPPERS: [&str; 3] = ["MESSAGE", "log", "message"];
const MAX_WRAPPERS: u8 = 3;

/// The fields that a restore uses.
#[derive(Debug, Deserialize)]
pub struct Entry {
    pub action: String,
    pub group: Option<String>,
    pub id: Option<String>,
    pub name: Option<String>,
    #[serde(default, deserialize_with = "list")]
    pub evict: Vec<String>,
    #[serde(default, deserialize_with = "list")]
    pub add: Vec<String>,
    #[serde(default, deserialize_with = "list")]
    pub names: Vec<String>,
    pub epoch: Option<u64>,
    pub until_ms: Option<u64>,
    pub result: String,
    pub part: Option<u64>,
    pub parts: Option<u64>,
    pub gateway: Option<String>,
    pub previous: Option<String>,
    pub run: String,
    pub seq: u64,
    pub prev_ms: Option<u64>,
    pub at_ms: u64,
}

impl Entry {
    /// `None` for any other line. One that is damaged counts as missing, and so as a gap.
    pub fn parse(line: &str) -> Option<Self> {
        let entry: Self = serde_json::from_value(fields(line, MAX_WRAPPERS)?.into()).ok()?;
        // The time comes last, so a line that is cut short in it is before the line before.
        let earliest = entry.prev_ms.filter(|_| entry.seq > 1).unwrap_or(0);
        (entry.at_ms >= earliest).then_some(entry)
    }

    /// The number of the first line of its action.
    pub fn first_seq(&self) -> u64 {
        self.seq
            .saturating_sub(self.part.unwrap_or(1).saturating_sub(1))
    }
}

fn fields(line: &str, wrappers: u8) -> Option<Map<String, Value>> {
    let inner = |value: &Value| fields(&message(value)?, wrappers.checked_sub(1)?);
    if let Some(value) = line.trim_start().strip_prefix("\"MESSAGE\" : ") {
        return inner(&leading_json(value)?.0);
    }
    if let Some(text) = from(line, TEXT_START) {
        return text_fields(text.strip_prefix("audit")?);
    }
    let object: Map<String, Value> = serde_json::from_str(from(line, "{\"")?).ok()?;
    if object.get("target").is_some_and(|target| target == TARGET) {
        return Some(object);
    }
    WRAPPERS.iter().find_map(|&key| inner(object.get(key)?))
}

/// The line from `start` on, unless that lies in some field's value, which a stranger may have chosen.
fn from<'a>(line: &'a str, start: &str) -> Option<&'a str> {
    let (before, rest) = line.split_at(line.find(start)?);
    let before = before.trim_start().trim_start_matches("MESSAGE=");
    (!before.contains(['"', '='])).then_some(rest)
}

/// The journal gives text that it finds unprintable as an array of bytes.
fn message(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        bytes => String::from_utf8(Vec::deserialize(bytes).ok()?).ok(),
    }
}

/// `key=value` pairs. A value is text that is quoted as in Rust, or else JSON.
fn text_fields(text: &str) -> Option<Map<String, Value>> {
    let (mut rest, mut fields) = (text.trim_end(), Map::new());
    while !rest.is_empty() {
        let (key, text) = rest.strip_prefix(' ')?.split_once('=')?;
        let value;
        (value, rest) = match text.strip_prefix('"') {
            Some(quoted) => unquote(quoted)?,
            None => leading_json(text)?,
        };
        fields.insert(key.to_owned(), value);
    }
    Some(fields)
}

fn leading_json(text: &str) -> Option<(Value, &str)> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter();
    let value = values.next()?.ok()?;
    Some((value, text.get(values.byte_offset()..)?))
}

/// The text up to the closing quote, and what follows that.
fn unquote(quoted: &str) -> Option<(Value, &str)> {
    let (mut text, mut rest) = (String::new(), quoted.chars());
    loop {
        text.push(match rest.next()? {
            '"' => return Some((text.into(), rest.as_str())),
            '\\' => match rest.next()? {
                'u' => {
                    let (digits, after) = rest.as_str().strip_prefix('{')?.split_once('}')?;
                    rest = after.chars();
                    char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
                }
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0' => '\0',
                itself => itself,
            },
            plain => plain,
        });
    }
}

/// A JSON log holds a list as text.
fn list<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    match Value::deserialize(from)? {
        Value::String(text) => serde_json::from_str(&text),
        list => serde_json::from_value(list),
    }
    .map_err(D::Error::custom)
}
