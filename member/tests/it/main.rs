//! The member, tested through the crate's public interface.

mod authority;
mod crowd;
mod dependencies;
mod enrolment;
mod hosts;
mod key_file;
mod library;
mod machine;
mod network;
mod pipe;
mod routed;
mod settings;
mod site;
mod tunnel;
mod video;
mod watch;
