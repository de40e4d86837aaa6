//! The checks that the fuzz targets run.

pub mod machine;
pub mod member_list;
#[path = "../../wire/tests/it/model.rs"]
mod model;
pub mod wire;

// The list parser is taken by path, which spares building the whole gateway with instrumentation.
#[path = "../../gateway/src/import/mod.rs"]
mod import;
#[allow(dead_code, reason = "the parser needs a part of it")]
#[path = "../../gateway/src/text.rs"]
mod text;
