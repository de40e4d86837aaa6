//! Takes settings out of a TOML document one by one, keeping track of where each one is.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rekey_text::{line_at, quote};
use toml::de::{DeTable, DeValue};

use crate::failure::Failure;

/// A setting's full name, such as `multicast.ttl`.
pub type Key = &'static str;

/// A value, or what is wrong with it.
pub type Parsed<T> = Result<T, String>;

/// Where settings came from, so that whoever finds one unusable can point at it.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub file: PathBuf,
    lines: BTreeMap<Key, usize>,
    values: BTreeMap<Key, String>,
}

impl Origin {
    /// `FILE:LINE: KEY: CAUSE`. A setting left at its default has no line.
    pub fn describe(&self, key: &str, cause: impl Display) -> String {
        let line = self
            .lines
            .get(key)
            .map(|line| format!(":{line}"))
            .unwrap_or_default();
        format!("{}{line}: {key}: {cause}", self.file.display())
    }

    pub fn blame(&self, key: &str, cause: impl Display) -> Failure {
        Failure::Input(self.describe(key, cause))
    }

    /// The settings whose values differ, defaults taken into account.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Key> + 'a {
        let differs = |key: &Key| self.values.get(key) != other.values.get(key);
        self.values.keys().copied().filter(differs)
    }

    #[cfg(test)]
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.values.keys().copied()
    }
}

pub struct Reader<'a> {
    text: &'a str,
    document: DeTable<'a>,
    origin: Origin,
    first_error: Option<Failure>,
}

impl<'a> Reader<'a> {
    pub fn new(file: &Path, text: &'a str) -> Result<Self, Failure> {
        let document = DeTable::parse(text).map_err(|error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            let content = quote(text.lines().nth(line - 1).unwrap_or_default().trim());
            let shown = if content.contains("-----") {
                "a PEM file"
            } else {
                &content
            };
            Failure::input(format!(
                "{}:{line}: not valid TOML: {} (in {shown})",
                file.display(),
                error.message()
            ))
        })?;
        let origin = Origin {
            file: file.to_owned(),
            ..Origin::default()
        };
        Ok(Self {
            text,
            document: document.into_inner(),
            origin,
            first_error: None,
        })
    }

    /// The setting, or `default` if it is absent. An error is kept for [`Self::finish`].
    pub fn get<T: Debug>(
        &mut self,
        key: Key,
        default: T,
        parse: impl FnOnce(&DeValue<'_>) -> Parsed<T>,
    ) -> T {
        let (section, name) = key.split_once('.').unwrap_or_default();
        let found = self
            .document
            .get(section)
            .and_then(|table| table.get_ref().get(name));
        let mut value = default;
        if let Some(found) = found {
            self.origin
                .lines
                .insert(key, line_at(self.text, found.span().start));
            match parse(found.get_ref()) {
                Ok(parsed) => value = parsed,
                Err(cause) => drop(
                    self.first_error
                        .get_or_insert(self.origin.blame(key, cause)),
                ),
            }
        }
        self.origin.values.insert(key, format!("{value:?}"));
        value
    }

    /// [`Self::get`], for a field that holds its default.
    pub fn set<T: Debug + Clone>(
        &mut self,
        key: Key,
        field: &mut T,
        parse: impl FnOnce(&DeValue<'_>) -> Parsed<T>,
    ) {
        *field = self.get(key, field.clone(), parse);
    }

    pub fn optional<T: Debug>(
        &mut self,
        key: Key,
        parse: impl FnOnce(&DeValue<'_>) -> Parsed<T>,
    ) -> Option<T> {
        self.get(key, None, |value| parse(value).map(Some))
    }

    /// Fails on the first bad value, or else on the first key that nobody asked for.
    pub fn finish(self) -> Result<Origin, Failure> {
        if let Some(error) = self.first_error {
            return Err(error);
        }
        match self.strangers().into_iter().min() {
            None => Ok(self.origin),
            Some((offset, cause)) => {
                let (file, line) = (self.origin.file.display(), line_at(self.text, offset));
                Err(Failure::input(format!("{file}:{line}: {cause}")))
            }
        }
    }

    /// The offset of each unknown key, and what to say about it.
    fn strangers(&self) -> Vec<(usize, String)> {
        let known = || {
            self.origin
                .values
                .keys()
                .filter_map(|key| key.split_once('.'))
        };
        let mut sections: Vec<&str> = known().map(|(section, _)| section).collect();
        sections.dedup();
        let unknown = |full: &str, name: &str, choices: &[&str]| {
            let homes: Vec<_> = known()
                .filter(|known| known.1 == name)
                .map(|known| known.0)
                .collect();
            if homes.is_empty() {
                format!(
                    "unknown key {} (known: {})",
                    quote(full),
                    choices.join(", ")
                )
            } else {
                format!(
                    "unknown key {}: it belongs under [{}]",
                    quote(full),
                    homes.join("] or [")
                )
            }
        };
        let mut strangers = Vec::new();
        for (section, table) in &self.document {
            let (offset, section) = (section.span().start, &**section.get_ref());
            let names: Vec<_> = known()
                .filter(|known| known.0 == section)
                .map(|known| known.1)
                .collect();
            match table.get_ref().as_table() {
                _ if names.is_empty() => {
                    strangers.push((offset, unknown(section, section, &sections)))
                }
                None => {
                    strangers.push((offset, format!("{section} must be a section: [{section}]")))
                }
                Some(table) => {
                    for name in table
                        .keys()
                        .filter(|name| !names.contains(&&**name.get_ref()))
                    {
                        let full = format!("{section}.{}", name.get_ref());
                        strangers.push((name.span().start, unknown(&full, name.get_ref(), &names)));
                    }
                }
            }
        }
        strangers
    }
}

pub fn string(value: &DeValue<'_>) -> Parsed<String> {
    match value.as_str() {
        Some("") => Err("it is empty".to_owned()),
        Some(text) => Ok(text.to_owned()),
        None => Err(expected("a string in quotes", value)),
    }
}

pub fn boolean(value: &DeValue<'_>) -> Parsed<bool> {
    value
        .as_bool()
        .ok_or_else(|| expected("true or false", value))
}

pub fn whole<T: TryFrom<i64>>(range: RangeInclusive<i64>) -> impl Fn(&DeValue<'_>) -> Parsed<T> {
    move |value| {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        let number = value.as_integer().ok_or_else(|| expected(&wanted, value))?;
        let parsed = i64::from_str_radix(number.as_str(), number.radix()).ok();
        let fitting = parsed
            .filter(|n| range.contains(n))
            .and_then(|n| n.try_into().ok());
        fitting.ok_or_else(|| format!("expected {wanted}, not {number}"))
    }
}

pub fn number(range: RangeInclusive<f64>) -> impl Fn(&DeValue<'_>) -> Parsed<f64> {
    move |value| {
        let wanted = format!("a number from {} to {}", range.start(), range.end());
        let text = match value {
            DeValue::Float(number) => number.as_str(),
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            _ => return Err(expected(&wanted, value)),
        };
        let fitting = text.parse().ok().filter(|number| range.contains(number));
        fitting.ok_or_else(|| format!("expected {wanted}, not {text}"))
    }
}

/// A string that `parse` gives a meaning to.
pub fn spelled<T, E: Display>(
    parse: impl Fn(&str) -> Result<T, E>,
) -> impl Fn(&DeValue<'_>) -> Parsed<T> {
    move |value| parse(string(value)?.trim()).map_err(|cause| cause.to_string())
}

/// A list, or one item on its own.
pub fn list<T>(
    item: impl Fn(&DeValue<'_>) -> Parsed<T>,
) -> impl Fn(&DeValue<'_>) -> Parsed<Vec<T>> {
    move |value| match value.as_array() {
        Some(items) => items.iter().map(|each| item(each.get_ref())).collect(),
        None => Ok(vec![item(value)?]),
    }
}

pub fn duration(value: &DeValue<'_>) -> Parsed<Duration> {
    const WANTED: &str = "a time with its unit, such as \"500ms\", \"10s\" or \"1h\"";
    let text = value.as_str().ok_or_else(|| expected(WANTED, value))?;
    humantime::parse_duration(text).map_err(|_| format!("expected {WANTED}, not {}", quote(text)))
}

fn expected(wanted: &str, found: &DeValue<'_>) -> String {
    match found.as_str() {
        Some(text) => format!("expected {wanted}, not the string {}", quote(text)),
        None => format!(
            "expected {wanted}, not a value of type {}",
            found.type_str()
        ),
    }
}
