//! Tests of the gateway through its public interfaces.

mod store;
