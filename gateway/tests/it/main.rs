//! Tests of the gateway through its public interfaces.

mod admin;
mod backup_file;
mod caller;
mod catch_up;
mod cluster;
mod commands;
mod daemon;
mod enrolment;
mod monitoring;
mod own_ca;
mod store;
