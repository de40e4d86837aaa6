//! Tests of the gateway through its public interfaces.

mod backup_file;
mod store;
