//! Tests of the gateway through its public interfaces.

mod admin;
mod backup_file;
mod caller;
mod catch_up;
mod cluster;
mod commands;
mod crashes;
mod daemon;
mod enrolment;
mod formats;
mod full_disk;
mod group_settings;
mod identity;

mod lists;
mod monitoring;
mod own_ca;
mod probes;
mod replay;
mod restore;
mod rotation;
mod scripts;
mod secrecy;
mod store;
mod stream;
mod tap;
