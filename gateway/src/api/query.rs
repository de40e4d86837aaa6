//! A request's query parameters, and the paging of lists.

use percent_encoding::percent_decode_str;
use rekey_admin::MAX_NAMES;
use rekey_text::quote;

use super::error::ApiError;

#[derive(Default)]
pub struct Query(Vec<(&'static str, String)>);

/// The part of a list that is asked for.
pub struct Page<'a> {
    /// `usize::MAX` for all of it.
    pub limit: usize,
    /// The `next` of the page before.
    pub after: Option<&'a str>,
}

impl Query {
    /// A mistyped filter must not pass for none, so a parameter that is not `known` is refused.
    pub fn parse(text: &str, known: &[&'static str]) -> Result<Self, ApiError> {
        let mut query = Self::default();
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            let name = unescape(name)?;
            let Some(&name) = known.iter().find(|&&known| known == name) else {
                let taken = match known {
                    [] => "none".to_owned(),
                    _ => known.join(", "),
                };
                return Err(ApiError::bad_request(format!(
                    "unknown query parameter {}; this call takes {taken}",
                    quote(&name)
                )));
            };
            if query.get(name).is_some() {
                return Err(ApiError::bad_request(format!("{name} is given twice")));
            }
            query.0.push((name, unescape(value)?));
        }
        Ok(query)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().find(|(given, _)| *given == name);
        found.map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str) -> Result<bool, ApiError> {
        let flag = self.get(name).map_or(Ok(false), str::parse);
        flag.map_err(|_| ApiError::bad_request(format!("{name} must be true or false")))
    }

    pub fn page(&self) -> Result<Page<'_>, ApiError> {
        let limit = match self.get("limit").map(str::parse) {
            None => usize::MAX,
            Some(Ok(limit @ 1..=MAX_NAMES)) => limit,
            Some(_) => {
                let message = format!("limit must be a number from 1 to {MAX_NAMES}");
                return Err(ApiError::bad_request(message));
            }
        };
        let after = self.get("after").filter(|after| !after.is_empty());
        Ok(Page { limit, after })
    }
}

impl Page<'_> {
    /// Cuts a list that is in order of name down to this page, and returns the page's `next`.
    pub fn cut<T>(&self, list: &mut Vec<T>, name: impl Fn(&T) -> &str) -> Option<String> {
        list.retain(|item| Some(name(item)) > self.after);
        let next = (list.len() > self.limit).then(|| name(&list[self.limit - 1]).to_owned());
        list.truncate(self.limit);
        next
    }
}

/// Undoes a URL's `%XX` escapes.
pub fn unescape(text: &str) -> Result<String, ApiError> {
    match percent_decode_str(text).decode_utf8() {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => Err(ApiError::bad_request(format!(
            "{} is not UTF-8",
            quote(text)
        ))),
    }
}
