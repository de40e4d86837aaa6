//! The member, tested through the crate's public interface.

mod authority;
mod crowd;
mod dependencies;
mod enrolment;
mod library;
mod machine;
mod network;
mod pipe;
mod site;
mod watch;
