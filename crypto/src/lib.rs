//! Secret types, key derivation, and AES-GCM and SHA-256 over many inputs at once.
