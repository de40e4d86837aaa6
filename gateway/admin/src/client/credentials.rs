//! The client's calls that issue and list credentials.

use std::time::Duration;

use hyper::Method;
use rekey_wire::{Credential, MemberName};

use super::{Client, Result, encode, escaped, garbled};
use crate::credentials::{
    CredentialPage, CredentialRecord, CredentialState, Invite, Issue, IssueBatch, IssuedFiles,
    IssuedText,
};
use crate::error::ClientError;
use crate::messages::{Issued, Role};

const RECORDS_PER_PAGE: usize = 10_000;

impl Client {
    /// Without a lifetime, the credential gets the one in the gateway's config.
    pub async fn issue(
        &self,
        name: &MemberName,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<Issued> {
        let request = Issue {
            name: name.to_string(),
            role,
            lifetime_seconds: lifetime.map(|time| time.as_secs()),
            ..Issue::default()
        };
        let issued = self.issue_text(&request).await?;
        Ok(Issued {
            credential: Credential::parse(issued.credential.as_bytes()).map_err(garbled)?,
            expires: issued.expires,
        })
    }

    #[doc(hidden)]
    pub async fn issue_text(&self, request: &Issue) -> Result<IssuedText> {
        self.call(Method::POST, "credentials", encode(request)?)
            .await
    }

    #[doc(hidden)]
    pub async fn issue_batch(&self, request: &IssueBatch) -> Result<IssuedFiles> {
        let issued = self.call(Method::POST, "credentials/batch", encode(request)?);
        one_each(issued.await?, &request.names)
    }

    #[doc(hidden)]
    pub async fn invite(&self, request: &Invite) -> Result<IssuedFiles> {
        let issued = self.call(Method::POST, "invitations", encode(request)?);
        one_each(issued.await?, &request.names)
    }

    /// The credentials and open invitations on record that meet each given condition, by name and
    /// then by age.
    pub async fn credentials(
        &self,
        name: Option<&MemberName>,
        state: Option<CredentialState>,
        expiring_within: Option<Duration>,
    ) -> Result<Vec<CredentialRecord>> {
        let mut path = format!("credentials?limit={RECORDS_PER_PAGE}");
        path.extend(name.map(|name| format!("&name={}", escaped(name.as_str()))));
        path.extend(state.map(|state| format!("&state={}", state.name())));
        let seconds = expiring_within.map(|time| time.as_secs());
        path.extend(seconds.map(|seconds| format!("&expiring_within_seconds={seconds}")));
        let (mut all, mut after) = (Vec::new(), Some(String::new()));
        while let Some(place) = after {
            let page: CredentialPage = self
                .call(Method::GET, &format!("{path}{place}"), Vec::new())
                .await?;
            all.extend(page.credentials);
            after = page.next.map(|next| format!("&after={}", escaped(&next)));
        }
        all.sort_by(|a, b| (&a.name, &a.issued).cmp(&(&b.name, &b.issued)));
        Ok(all)
    }
}

fn one_each(
    issued: IssuedFiles,
    names: &[String],
) -> std::result::Result<IssuedFiles, ClientError> {
    match issued.files.len() == names.len() {
        true => Ok(issued),
        false => Err(garbled("it has not one file for each name")),
    }
}
