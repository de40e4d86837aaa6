//! The checks that the fuzz targets run.

pub mod machine;
#[path = "../../wire/tests/it/model.rs"]
mod model;
pub mod wire;
