//! What must hold for any file given to `rekeyctl member import`. `cargo test` runs this too.

use std::num::NonZeroUsize;

use rekey_import::{Column, Options, read};

/// A file gives at least one name, or a one-line error with a line number that it can have.
pub fn member_list(input: &[u8]) {
    for (column, verbatim) in [
        (None, false),
        (None, true),
        (Some(Column::Header("name")), false),
        (Some(Column::Number(NonZeroUsize::MIN)), false),
    ] {
        let options = Options {
            column,
            verbatim,
            ..Options::default()
        };
        match read(input.to_vec(), &options) {
            Ok(list) => assert!(!list.names.is_empty()),
            Err(error) => {
                let is_workbook = input.starts_with(b"PK");
                assert!(
                    is_workbook || (1..=input.len() + 2).contains(&error.line),
                    "{error}"
                );
                assert_eq!(error.to_string().lines().count(), 1, "{error}");
            }
        }
    }
}
