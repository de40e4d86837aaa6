//! The calls that issue and revoke credentials.

use std::time::Duration;

use axum::body::Body;
use rekey_admin::check_lifetime;
use rekey_admin::messages::{Done, Issue, IssuedText, Revoke};

use super::call::{Answer, Call, created, ok};
use super::error::ApiError;
use crate::answers::date;

pub async fn issue(call: &mut Call, body: Body) -> Answer {
    let request: Issue = call.read(body).await?;
    let name = call.member_named(&request.name)?;
    let lifetime = request
        .lifetime_seconds
        .map(Duration::from_secs)
        .map(check_lifetime);
    let lifetime = lifetime.transpose().map_err(ApiError::bad_request)?;
    let (credential, expires) = call
        .operations()
        .issue(name, request.role, lifetime)
        .await?;
    let issued = IssuedText {
        expires: date(expires),
        credential: credential.text.to_string(),
    };
    call.audit.detail = Some(format!("{} until {}", request.role.name(), issued.expires));
    created(issued)
}

pub async fn revoke(call: &mut Call, body: Body) -> Answer {
    let Revoke { name } = call.read(body).await?;
    call.operations().revoke(call.member_named(&name)?).await?;
    ok(Done {})
}
