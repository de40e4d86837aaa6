//! The two promises in `DEVELOPERS.md`, tested by running the latest release beside this build.

mod cluster;
mod commands;
mod json;
mod library;
mod members;
mod metrics;
mod release;
mod routes;
mod secrecy;
mod state;
mod watcher;
