//! An invitation: a file that a device exchanges, once, for a credential with a key of its own.
//!
//! It has a credential's fields, with a certificate that is good for that exchange alone, and a
//! checksum. The checksum tells an altered file from another gateway's; it is the certificate
//! that cannot be forged.

use std::io::Read;

use aws_lc_rs::digest::{Context, SHA256};
use zeroize::Zeroizing;

use super::{Credential, CredentialError, CredentialParts, document, fields};

/// A checked invitation. Whoever holds it can have the credential, so keep it secret until then.
#[derive(Clone, Debug)]
pub struct Invitation(Credential);

impl Invitation {
    /// Parses a file's contents, in the encodings that [`Credential::parse`] takes.
    pub fn parse(bytes: &[u8]) -> Result<Self, CredentialError> {
        document::parse_invitation(bytes).map(Self)
    }

    /// Reads and parses a file, taking in no more than [`Credential::MAX_BYTES`].
    pub fn read(file: impl Read) -> Result<Self, CredentialError> {
        Self::parse(&document::read(file)?)
    }

    /// The contents of the file, which are secret.
    pub fn to_text(&self) -> Zeroizing<String> {
        let head = format!(
            "# A rekeyd invitation, for `rekey-member accept`. Keep it secret until it is used.\n\
             invitation = \"{}\"\n",
            checksum(self.0.parts(&self.0.server_name.to_str()))
        );
        document::write(&self.0, &head)
    }

    #[doc(hidden)]
    pub fn new(proof: Credential) -> Self {
        Self(proof)
    }

    /// What the invitation is shown with, in TLS.
    #[doc(hidden)]
    pub fn proof(&self) -> &Credential {
        &self.0
    }
}

/// It leaves out the addresses, which may be edited as in a credential.
pub(super) fn checksum(parts: CredentialParts<'_>) -> String {
    let mut sum = Context::new(&SHA256);
    sum.update(parts.server_name.trim().as_bytes());
    for pem in [parts.trust_anchor, parts.certificate, parts.private_key] {
        sum.update(b"\n");
        sum.update(fields::tidy_pem(pem).as_bytes());
    }
    let digits = |byte: &u8| format!("{byte:02x}");
    sum.finish().as_ref()[..16].iter().map(digits).collect()
}
