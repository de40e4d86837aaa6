//! What must hold for any file given to `rekeyctl member import`. `cargo test` runs this too.

use rekey_import::{Layout, parse};

/// A file gives at least one name, or a one-line error with a line number that it can have.
pub fn member_list(input: &[u8]) {
    for layout in [Layout::List, Layout::Verbatim, Layout::Column("name")] {
        match parse(input, layout) {
            Ok(names) => assert!(!names.is_empty()),
            Err(error) => {
                assert!((1..=input.len() + 2).contains(&error.line), "{error}");
                assert_eq!(error.to_string().lines().count(), 1, "{error}");
            }
        }
    }
}
