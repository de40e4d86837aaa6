//! The admin API's messages may gain fields, so another crate cannot write them as literals.

/// A struct literal for a type that is not exhaustive.
macro_rules! answer {
    ($kind:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut answer = $kind::default();
        $(answer.$field = $value;)*
        answer
    }};
}
pub(crate) use answer;
