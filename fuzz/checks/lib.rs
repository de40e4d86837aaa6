//! The checks that the fuzz targets run.

pub mod certificate_request;
pub mod machine;
pub mod member_list;
#[path = "../../wire/tests/it/model.rs"]
mod model;
pub mod wire;
