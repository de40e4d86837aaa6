//! JSON: an array of names or of objects, or one such value a line.

use std::fmt;

use serde::de::{self, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::cells::{is_number, trim};
use crate::error::{ImportError, at};
use crate::headers;
use crate::names::Names;
use crate::options::Column;
use crate::rows::MAX_CELLS;
use rekey_text::quote;

/// Names and titles may begin with a bracket too: `{3f2a...}`, `[2001:db8::1]`.
pub fn is_json(text: &str) -> bool {
    let text = text.trim_start();
    let Some(inner) = text.strip_prefix(['[', '{']) else {
        return false;
    };
    inner.trim_start().starts_with(['"', '{']) || serde_json::from_str::<IgnoredAny>(text).is_ok()
}

pub fn read(text: &str, names: &mut Names<'_>) -> Result<(), ImportError> {
    let mut reader = Reader {
        text,
        offset: 0,
        line: 1,
        names,
        refusal: None,
    };
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| {
            let last = text.trim_end().lines().count();
            at(
                error.line().clamp(1, last),
                format!("this is not whole JSON: {error}"),
            )
        })?;
        if !value.get().starts_with('[') {
            reader.take(value)?;
        } else if let Err(error) = value.deserialize_seq(&mut reader) {
            return Err(reader
                .refusal
                .unwrap_or_else(|| at(reader.line, error.to_string())));
        }
    }
    Ok(())
}

/// Takes one item at a time, so that no tree of values is built.
struct Reader<'a, 'n> {
    text: &'a str,
    /// Of the last item.
    offset: usize,
    line: usize,
    names: &'a mut Names<'n>,
    refusal: Option<ImportError>,
}

impl Reader<'_, '_> {
    fn take(&mut self, item: &RawValue) -> Result<(), ImportError> {
        let offset = item.get().as_ptr().addr() - self.text.as_ptr().addr();
        self.line += self.text[self.offset..offset].matches('\n').count();
        self.offset = offset;
        let line = self.line;
        let value = match (self.names.options.column, item.get().starts_with('{')) {
            (None, false) => item,
            (Some(Column::Number(_)), _) => {
                return Err(at(
                    line,
                    "JSON has no numbered columns; pass --column with a key",
                ));
            }
            (Some(Column::Header(_)), false) => {
                return Err(at(
                    line,
                    "this item is not an object, so --column finds no key in it",
                ));
            }
            (Some(Column::Header(wanted)), true) => field(line, item, Some(trim(wanted)))?,
            (None, true) => field(line, item, None)?,
        };
        match serde_json::from_str::<String>(value.get()) {
            Ok(name) => self.names.push(line, trim(&name)),
            // As it is written, since a float would round it.
            Err(_) if is_number(value.get()) => self.names.push(line, value.get()),
            Err(_) => Err(at(
                line,
                format!(
                    "{} is neither a string nor a whole number; give an array of names, or of objects",
                    quote(value.get())
                ),
            )),
        }
    }
}

impl<'de> Visitor<'de> for &mut Reader<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            if let Err(refusal) = self.take(item) {
                self.refusal = Some(refusal);
                return Err(de::Error::custom("refused"));
            }
        }
        Ok(())
    }
}

fn field<'a>(
    line: usize,
    object: &'a RawValue,
    wanted: Option<&str>,
) -> Result<&'a RawValue, ImportError> {
    let (keys, values) = object
        .deserialize_map(Fields)
        .map_err(|error| at(line, error.to_string()))?;
    let cause = match wanted {
        Some(wanted) if keys.iter().any(|key| headers::same(key, wanted)) => {
            return Ok(values[headers::place(line, &keys, wanted)?]);
        }
        Some(wanted) => format!("this object has no key {}", quote(wanted)),
        None => "this is a JSON object; pass --column with the key of the names".to_owned(),
    };
    Err(at(
        line,
        format!("{cause} (it has {})", headers::listed(&keys)),
    ))
}

/// An object's keys and values, with any that it has twice.
struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = (Vec<String>, Vec<&'de RawValue>);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        while let Some((key, value)) = fields.next_entry()? {
            if keys.len() == MAX_CELLS {
                return Err(de::Error::custom(format!(
                    "an object has more than {MAX_CELLS} keys"
                )));
            }
            keys.push(key);
            values.push(value);
        }
        Ok((keys, values))
    }
}
