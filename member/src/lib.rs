//! Follow the key of a rekeyd group, and encrypt with it.
