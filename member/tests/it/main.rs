//! The member, tested through the crate's public interface.

mod machine;
